"""Which labelled images there are: in class folders, in split folders, or in a labels file."""

import re
import unicodedata
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from rqda_torch._vision import labels_file
from rqda_torch._vision.files import Patterns, counted, find_images, is_visible, relative, some
from rqda_torch._vision.items import SPLITS, Item


def read(source: Path, patterns: Patterns, group_pattern: str | None) -> list[Item]:
    """Sorted by class and path. Images without a split are for training."""
    if source.is_file():
        root, listed = source.parent, labels_file.read(source)
        chosen = set(patterns.choose([item.path for item in listed], root))
        items = [item for item in listed if item.path in chosen]
    else:
        root, items = source, _in_folders(source, patterns)
    if group_pattern is not None:
        items = _with_groups(items, root, group_pattern)
    return sorted(items, key=lambda item: (item.label, item.path))


def class_names(items: list[Item]) -> list[str]:
    """Those of the training images. Single letters may differ in case alone, as in an alphabet."""
    names = sorted({item.label for item in items if item.split == "train"})
    spellings = defaultdict(list)
    for name in names:
        plain = " ".join(name.split())
        spellings[plain.casefold() if len(plain) > 1 else plain].append(name)
    if alike := [each for each in spellings.values() if len(each) > 1]:
        raise ValueError(
            f"the classes {' and '.join(map(repr, alike[0]))} differ only in case or spaces. Give them one "
            "name, or if they do differ, list all classes in class_names (--model.class_names)"
        )
    return names


def _in_folders(root: Path, patterns: Patterns) -> list[Item]:
    images = find_images(root, patterns)
    folders = [child for child in sorted(root.iterdir()) if child.is_dir() and is_visible(child.name)]
    splits = {each.name: SPLITS[each.name.lower()] for each in folders if each.name.lower() in SPLITS}
    # Among buses and cars, "train" is a class.
    is_only_child = len(folders) == 1 and any(len(path.relative_to(root).parts) > 2 for path in images)
    if "train" not in splits.values() or (len(splits) == 1 and not is_only_child):
        splits = {}

    items, strays = [], []
    for path in images:
        parts = path.relative_to(root).parts
        split, below = (splits.get(parts[0]), parts[1:]) if splits else ("train", parts)
        if split is None or len(below) < 2:
            strays.append(path)
        else:  # macOS decomposes accents.
            items.append(Item(path, unicodedata.normalize("NFC", below[0]), split))
    if not any(item.split == "train" for item in items):
        top = root / next((name for name, split in splits.items() if split == "train"), "")
        raise ValueError(f"found no images in the subfolders of {top}; expected {top}/CLASS/IMAGE")
    if strays:
        warnings.warn(f"skipped {counted(strays, 'image')} in no class folder: {some(strays)}", stacklevel=2)

    class_folders = (
        [each for name in splits for each in sorted((root / name).iterdir())] if splits else folders
    )
    used = {parent for folder in {item.path.parent for item in items} for parent in (folder, *folder.parents)}
    if empty := [
        each for each in class_folders if each.is_dir() and is_visible(each.name) and each not in used
    ]:
        warnings.warn(f"skipped {counted(empty, 'class folder')} without images: {some(empty)}", stacklevel=2)
    return items


def _with_groups(items: list[Item], root: Path, pattern: str) -> list[Item]:
    """A group is named by what the pattern's brackets match, or without brackets by the whole match."""
    if any(item.group for item in items):
        raise ValueError("the labels file has a group column, so leave out group_pattern")
    try:
        matches = [re.search(pattern, relative(item.path, root)) for item in items]
    except re.error as error:
        raise ValueError(f"group_pattern {pattern!r} is not a regular expression: {error}") from None
    names = [match and "/".join(match.groups("") or [match[0]]) for match in matches]
    unmatched = [relative(item.path, root) for item, name in zip(items, names, strict=True) if not name]
    if unmatched and len(unmatched) == len(items):
        raise ValueError(f"group_pattern {pattern!r} matches no path, such as {unmatched[0]}")
    if unmatched:
        warnings.warn(
            f"group_pattern does not match {counted(unmatched, 'image')}, which each count alone: "
            f"{some(unmatched)}",
            stacklevel=2,
        )
    return [replace(item, group=name or None) for item, name in zip(items, names, strict=True)]
