"""What torchsep raises and warns with."""

import difflib
import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple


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


# The flag of each option that a message may name.
_FLAGS = {
    "n_sources": "--sources", "ref_mic": "--ref-mic", "denoise": "--denoise", "device": "--device",
    "playback": "--playback", "positions": "--positions", "azimuths": "--azimuths",
    "elevation": "--elevation", "axes": "--axes", "variable": "--variable",
    "filter_rate": "--filter-rate", "chunk_seconds": "--chunk-seconds", "turns": "--turns",
    "voices": "--voice", "only": "--only", "array": "--array", "toward": "--toward",
}  # fmt: skip
_interface = ["python"]  # a command speaks for all threads of its process


@contextmanager
def speaking_to(interface: Literal["flags", "overrides"]) -> Iterator[None]:
    """Have `spelled` follow the command line's flags, or Hydra's overrides."""
    _interface.append(interface)
    try:
        yield
    finally:
        _interface.pop()


def spelled(name: str, value: object = None) -> str:
    """An option, or an option with that value, as the user of this interface would write it."""
    if _interface[-1] == "flags":
        return _FLAGS[name] + f" {value}" * (value is not None and value is not True)
    if _interface[-1] == "overrides":
        return f"method.{name}" + f"={str(value).lower()}" * (value is not None)
    return name + f"={json.dumps(value) if isinstance(value, str) else value}" * (value is not None)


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


def cause(error: BaseException) -> str:
    """Why an item failed, in one line."""
    expected = isinstance(error, InputError | OSError)
    return " ".join((str(error) if expected else f"{type(error).__name__}: {error}").split())
