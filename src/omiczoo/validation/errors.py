"""The error and the warning that users see."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The data or the settings cannot be used. The message names the cause and a remedy."""


class FitWarning(UserWarning):
    """A result needs care: it is unconverged, degenerate or truncated, or the data look odd."""


@contextmanager
def noticing() -> Iterator[list[str]]:
    """Yield a list that ends up with the block's FitWarnings, which are then shown as well."""
    notices: list[str] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FitWarning)
            yield notices
    finally:  # a doubt about the data often explains the error that follows it
        for each in caught:
            warnings.warn(each.message, stacklevel=4)
    notices += [str(each.message) for each in caught if each.category is FitWarning]


def listing(names: Iterable[object], most: int = 5) -> str:
    """Quote the first few names, for a message."""
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more
