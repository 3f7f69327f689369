"""Find the files that a table names: by path, or by an id that lacks the folder or the extension."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path, PureWindowsPath

from rqda_torch._data.conventions import split_in
from rqda_torch._data.files import is_image, some, walk
from rqda_torch._data.layout import Layout, flag
from rqda_torch._data.text import composed


class Locator:
    """For the tables of one source. It lists the images below `root` only if a table's paths lead nowhere."""

    def __init__(self, root: Path, layout: Layout) -> None:
        self._layout = layout
        self.root = root if layout.image_dir is None else Path(layout.image_dir).expanduser()

    def locate(self, names: Sequence[str], table: Path, splits: Sequence[str]) -> list[Path]:
        """A path for each name, even if there is no such file. `splits` decide between files of one name."""
        folder = table.parent if self._layout.image_dir is None else self.root
        direct = [_spelled(name, folder) for name in names]
        if any(map(_is_file, direct)):
            return direct
        found = [self._matching(name) for name in names]
        # Where the splits reuse names, a missing file must not be taken from another split either.
        if any(len({split_in(path.parent, self.root) for path in paths}) > 1 for paths in found):
            found = [
                [path for path in paths if split_in(path.parent, self.root) == split]
                or paths * (len(paths) > 1)
                for paths, split in zip(found, splits, strict=True)
            ]
        for name, paths in zip(names, found, strict=True):
            if len(paths) > 1:
                raise ValueError(
                    f"{table} names {name!r}, which could be any of {some(paths)}. Choose with "
                    f"{flag('image_dir')} or {flag('include')}"
                )
        return [paths[0] if paths else path for paths, path in zip(found, direct, strict=True)]

    def count(self, names: Sequence[str], table: Path) -> int:
        """How many of the distinct `names` lead to a file."""
        folder = table.parent if self._layout.image_dir is None else self.root
        direct = sum(_is_file(_spelled(name, folder)) for name in set(names))
        return direct or sum(bool(self._matching(name)) for name in set(names))

    @cached_property
    def _by_name(self) -> dict[str, list[Path]]:
        if not self.root.is_dir():
            raise FileNotFoundError(f"the image folder {self.root} does not exist")
        index = defaultdict(list)
        for path in filter(is_image, self._layout.patterns.choose(walk(self.root), self.root, quietly=True)):
            for name in {path.name, path.stem}:
                index[composed(name)].append(path)
        return index

    def _matching(self, name: str) -> list[Path]:
        """Of the images with that name, those whose folders agree with it furthest back.

        Its last folder must agree, unless the path is absolute or `image_dir` replaces that folder.
        """
        written = PureWindowsPath(composed(name))  # It takes both kinds of slash.
        *folders, last = written.parts or [""]
        paths = self._by_name.get(last, [])
        for depth, folder in enumerate(reversed(folders), 2):
            if closer := [path for path in paths if composed(path.absolute().parts[-depth:][0]) == folder]:
                paths = closer
            else:
                return paths if depth > 2 or written.root or self._layout.image_dir else []
        return paths


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except (OSError, ValueError):  # A cell may hold any text, such as a caption too long for a name.
        return False


def _spelled(name: str, folder: Path) -> Path:
    """Windows writes backslashes, and macOS decomposes accents."""
    forward = name.replace("\\", "/")
    spellings = (name, *(unicodedata.normalize(form, forward) for form in ("NFC", "NFD")))
    return next(
        (folder / spelling for spelling in spellings if _is_file(folder / spelling)), folder / forward
    )
