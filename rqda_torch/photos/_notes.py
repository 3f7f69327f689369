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
        for record in {str(record.message): record for record in caught}.values():
            if isinstance(record.message, RQDAWarning) and str(record.message) not in notes:
                notes.append(str(record.message))
            warnings.warn_explicit(record.message, record.category, record.filename, record.lineno)
