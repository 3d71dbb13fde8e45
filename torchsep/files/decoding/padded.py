"""Decoding WAV samples that are narrower than their containers, which other decoders misread."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

from torchsep.files.decoding.spans import Span, Stream

_BLOCK_BYTES = 1 << 19
_MAX_PROBED_BLOCKS = 128


@contextmanager
def open_span(path: Path, span: Span) -> Iterator[Stream]:
    """Open the bare samples of one recording."""
    form = span.padded
    assert form is not None
    length = (span.stop - span.start) // form.frame_bytes
    step = max(1, _BLOCK_BYTES // form.frame_bytes)
    with path.open("rb") as file:

        def blocks() -> Iterator[bytes]:
            file.seek(span.start)
            for first in range(0, length, step):
                yield file.read(min(step, length - first) * form.frame_bytes)

        proofs = map(form.samples.settled, islice(blocks(), _MAX_PROBED_BLOCKS))
        samples = next(filter(None, proofs), form.samples)
        decoded = (samples.decode(x).reshape(-1, form.channels).T for x in blocks())
        yield Stream(form.rate, form.channels, length, decoded)
