"""What a user says about a data set, where its names do not."""

import re
from dataclasses import dataclass, field

from rqda_torch._data.files import Patterns


@dataclass(frozen=True)
class Layout:
    """`ImageFolderData` describes the fields."""

    patterns: Patterns = field(default_factory=Patterns)
    group_pattern: str | None = None
    label_pattern: str | None = None
    image_dir: str | None = None
    path_column: str | None = None
    label_column: str | list[str] | None = None
    group_column: str | None = None


def flag(name: str) -> str:
    """How a message names an option, for Python and for the command line."""
    return f"{name} (--data.{name})"


def matched(option: str, pattern: str, paths: list[str]) -> list[str | None]:
    """What the pattern's brackets match in each path, or without brackets the whole match."""
    try:
        matches = [re.search(pattern, path) for path in paths]
    except re.error as error:
        raise ValueError(f"{option} {pattern!r} is not a regular expression: {error}") from None
    names = [(match and "/".join(match.groups("") or [match[0]])) or None for match in matches]
    if paths and not any(names):
        raise ValueError(f"{option} {pattern!r} matches no path, such as {paths[0]}")
    return names
