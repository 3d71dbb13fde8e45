"""What torchsep raises and warns with."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class InputError(ValueError):
    """An argument or file cannot be used. The message says which, why, and what to do."""


class SeparationWarning(UserWarning):
    """The input can be processed, but the result is unlikely to be what was wanted."""


class Doubt(NamedTuple):
    """A warning's text, and the item of a flattened batch that it concerns, if only one."""

    message: str
    item: int | None = None


_collected: ContextVar[list[Doubt] | None] = ContextVar("doubts", default=None)


def warn(message: str, item: int | None = None) -> None:
    """Give a `SeparationWarning`, or hand it to the `collecting` block that this thread is in."""
    if (doubts := _collected.get()) is None:
        warnings.warn(message, SeparationWarning, stacklevel=2)
    else:
        doubts.append(Doubt(message, item))


@contextmanager
def collecting() -> Iterator[list[Doubt]]:
    """Gather this thread's warnings, which `warnings.catch_warnings` cannot tell from others'."""
    doubts: list[Doubt] = []
    token = _collected.set(doubts)
    try:
        yield doubts
    finally:
        _collected.reset(token)
