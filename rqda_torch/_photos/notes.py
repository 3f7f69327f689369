"""The warnings of a job, for its report."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from rqda_torch.exceptions import RQDAWarning


@contextmanager
def noting(notes: list[str]) -> Iterator[None]:
    """Add this package's warnings to `notes` whatever the filters are, and issue all of them afterwards."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
    finally:
        for each in {str(each.message): each for each in caught}.values():
            if isinstance(each.message, RQDAWarning) and str(each.message) not in notes:
                notes.append(str(each.message))
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
