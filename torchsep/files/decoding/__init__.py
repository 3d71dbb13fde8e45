"""Audio files as blocks of samples: libsndfile where it reads them whole, and else FFmpeg."""

from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from torchsep import errors
from torchsep.errors import InputError
from torchsep.files.decoding import ffmpeg, padded, sndfile
from torchsep.files.decoding.containers import find_spans
from torchsep.files.decoding.spans import CutShortError, Span, Stream, UnreadableError

_MAX_SPANS = 10_000


@dataclass(frozen=True)
class _Contents:
    spans: tuple[Span, ...]
    rate: int
    channels: int
    length: int
    warnings: tuple[str, ...]


class Decoder:
    """Reads one file from start to end, in constant memory.

    Attributes:
        rate: Samples a second.
        channels: Channels, in the order of a WAV file.
        length: Samples in each.
    """

    def __init__(self, path: Path) -> None:
        self.path, status = path, path.stat()
        stamp = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        with _explained(path):
            contents = _survey(path, stamp)
        for message in contents.warnings:
            errors.warn(message)
        self.rate, self.channels, self.length = contents.rate, contents.channels, contents.length
        self._blocks = _blocks(path, contents.spans)
        self._held = np.zeros((self.channels, 0), np.float32)
        self._position = 0

    def read(self, count: int) -> np.ndarray:
        """The next `count` samples, or as many as remain: float32 (channel, time)."""
        count = min(count, self.length - self._position)
        parts, held = [self._held], self._held.shape[1]
        with _explained(self.path), errors.collecting():  # the survey has given the warnings
            while held < count:
                if (block := next(self._blocks, None)) is None:
                    found = self._position + held
                    raise CutShortError(f"it holds {found:,} of {self.length:,} samples")
                parts.append(block)
                held += block.shape[1]
        joined = np.concatenate(parts, 1) if parts[1:] else self._held
        self._held, self._position = joined[:, count:], self._position + count
        return joined[:, :count]

    def close(self) -> None:
        """Release the file."""
        self._blocks.close()


def _open(path: Path, span: Span) -> AbstractContextManager[Stream]:
    return (padded if span.padded else ffmpeg if span.ffmpeg else sndfile).open_span(path, span)


def _blocks(path: Path, spans: tuple[Span, ...]) -> Generator[np.ndarray, None, None]:
    for span in spans:
        with _open(path, span) as stream:
            yield from stream.blocks


@lru_cache(256)
def _survey(path: Path, stamp: tuple[int, ...]) -> _Contents:
    """A compressed file may have to be decoded to be measured, so the answer is remembered."""
    with errors.collecting() as doubts:
        spans, forms, length = find_spans(path), [], 0
        if len(spans) > _MAX_SPANS:
            raise CutShortError(f"it falls into {len(spans):,} pieces")
        for index, span in enumerate(spans):
            try:
                form, count = _measure(path, span)
            except UnreadableError:
                if span.ffmpeg:
                    raise
                spans[index] = replace(span, start=0 if span.raw else span.start, ffmpeg=True)
                form, count = _measure(path, spans[index])
            forms += [form] * bool(count)
            length += count
            if forms and forms[-1] != forms[0]:
                raise ffmpeg.changing(path, forms[0], form)
    if length == 0:
        raise InputError(f"{path} holds no samples; record or export it again")
    return _Contents(
        tuple(spans), *forms[0], length, tuple(dict.fromkeys(x.message for x in doubts))
    )


def _measure(path: Path, span: Span) -> tuple[tuple[int, int], int]:
    with _open(path, span) as (rate, channels, length, blocks):
        return (rate, channels), sum(x.shape[1] for x in blocks) if length is None else length


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except CutShortError as evidence:
        raise InputError(
            f"{path} is truncated or damaged ({evidence}); copy or export it again"
        ) from None
    except (UnreadableError, OSError) as error:
        reason = str(getattr(error, "strerror", None) or error).rstrip(".")
        raise InputError(
            f"cannot read {path} as audio ({reason}); use a common audio or video format"
        ) from None
