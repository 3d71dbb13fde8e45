"""What torchsep raises and warns with."""

import difflib
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple


class InputError(ValueError):
    """An argument or file cannot be used. The message says which, why, and what to do."""


class SeparationWarning(UserWarning):
    """The input can be processed, but the result is unlikely to be what was wanted."""


def check_known(kind: str, name: str, known: Mapping[str, Any]) -> None:
    """Refuse a name that is not in `known`, suggesting the nearest."""
    if name not in known:
        near = difflib.get_close_matches(str(name), known, n=1)
        hint = f"did you mean {near[0]!r}? Choose" if near else "choose"
        raise InputError(f"{name!r} is not {kind}; {hint} from {', '.join(known)}")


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
