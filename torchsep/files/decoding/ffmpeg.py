"""Decoding by FFmpeg, through PyAV, whose wheels carry it."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any

import av
import numpy as np

from torchsep import errors
from torchsep.files.decoding.spans import CutShortError, Span, Stream, UnreadableError, Window

# No playlist or script format is among these, and no protocol is allowed, so FFmpeg can open
# nothing but the file that it is handed.
_OPTIONS = {
    "format_whitelist": "mov,matroska,mp3,aac,ogg,caf,wav,w64,aiff,flac,avi,asf,mpegts,mpeg,flv,"
    "amr,ac3,eac3,wv,tta,ape,au",
    "protocol_whitelist": "none",
}
MOST_FILLED_SECONDS = 600

_MIN_GAP_SECONDS = 0.035
# A jump in the time stamps must last this long to be a gap, and not a recorder's jitter.
_SETTLING_FRAMES = 16
_BLOCK = 1 << 16
# Samples by which each codec's usual encoder and its decoder delay the sound.
_DELAYS = {"aac": 1024, "mp3": 1105, "mp2": 481, "ac3": 256, "eac3": 256}


@contextmanager
def open_span(path: Path, span: Span) -> Iterator[Stream]:
    """Open one recording: its first audio track, or all if each is one microphone's."""
    with ExitStack() as stack:
        container = stack.enter_context(_container(path, span))
        tracks = container.streams.audio
        if not tracks:
            raise UnreadableError("it has no audio track")
        forms = {
            (x.codec_context.sample_rate, x.layout.nb_channels) for x in tracks if x.codec_context
        }
        mono = len(tracks) > 1 and len(forms) == 1 and next(iter(forms))[1] == 1
        tracks = [x for x in tracks if x.codec_context] if mono else tracks
        if len(tracks) > 1 and not mono:
            errors.warn(f"{path} has {len(tracks)} audio tracks, and only the first was read")
        starts = [_start(track) for track in (tracks if mono else tracks[:1])]
        late = min(starts) - min(map(_start, container.streams.video), default=math.inf)
        if late > 2 * _MIN_GAP_SECONDS:
            errors.warn(
                f"the audio of {path} starts {late:.2f} s after its video; times count from there"
            )
        if not mono:
            yield _stream(path, span, container, tracks[0])
            return
        each = []
        for track, start in zip(tracks, starts, strict=True):
            own = stack.enter_context(_container(path, span))
            stream = _stream(path, span, own, own.streams[track.index])
            lead = round(min(start - min(starts), MOST_FILLED_SECONDS) * stream.rate)
            each.append(chain(_silence(1, lead), stream.blocks))
        yield Stream(stream.rate, len(each), None, _side_by_side(each))


@contextmanager
def _container(path: Path, span: Span) -> Iterator[Any]:
    with Window(path, span.start, span.stop) as source:
        try:
            container = av.open(source, "r", options=_OPTIONS, metadata_errors="replace")
        except (av.FFmpegError, ValueError) as error:
            raise UnreadableError(getattr(error, "strerror", None) or str(error)) from None
        with container:
            yield container


def _start(track: Any) -> float:
    """In seconds. A cover picture has none."""
    if track.type == "video" and track.disposition & av.stream.Disposition.attached_pic:
        return math.inf
    return float((track.start_time or 0) * (track.time_base or 0))


def _stream(path: Path, span: Span, container: Any, track: Any) -> Stream:
    if track.codec_context is None:
        raise UnreadableError("its codec is not known")
    # Apple Lossless has no padding, though CAF states some.
    if track.codec_context.name == "alac" and container.format.name == "caf":
        track.codec_context.options = {"flags2": "+skip_manual"}
    packets = _packets(container, track)
    opening = list(islice(packets, 1))
    delay = _delay_left(track, opening)
    frames = _frames(chain(opening, packets))
    if (first := next(frames, None)) is None:
        return Stream(track.codec_context.sample_rate or 1, 1, 0, iter(()))
    blocks, count = _blocks(path, chain([first], frames), first), math.inf
    if "mp4" in container.format.name and span.counted:  # its edit list says all, or there is none
        delay = 0
        if track.duration:
            count = round(track.duration * track.time_base * first.sample_rate)
    return Stream(first.sample_rate, first.layout.nb_channels, None, _cut(blocks, delay, count))


def _side_by_side(tracks: Sequence[Iterator[np.ndarray]]) -> Iterator[np.ndarray]:
    """Mono tracks as channels. Those that end early go on in silence."""
    held = [np.zeros((1, 0), np.float32)] * len(tracks)
    while True:
        for index, track in enumerate(tracks):
            parts, count = [held[index]], held[index].shape[1]
            while count < _BLOCK and (block := next(track, None)) is not None:
                parts.append(block)
                count += block.shape[1]
            held[index] = np.concatenate(parts, 1)
        if not (size := min(_BLOCK, max(x.shape[1] for x in held))):
            return
        yield np.concatenate([np.pad(x, ((0, 0), (0, size)))[:, :size] for x in held])
        held = [x[:, size:] for x in held]


def _silence(channels: int, count: int) -> Iterator[np.ndarray]:
    for first in range(0, count, _BLOCK):
        yield np.zeros((channels, min(_BLOCK, count - first)), np.float32)


def _packets(container: Any, track: Any) -> Iterator[Any]:
    try:
        yield from container.demux(track)
    except av.FFmpegError as error:
        raise CutShortError(str(error.strerror)) from None


def _frames(packets: Iterator[Any]) -> Iterator[Any]:
    for index, packet in enumerate(packets):
        try:
            yield from packet.decode()
        except av.FFmpegError as error:
            if index:  # only the first may lean on one that was cut away
                raise CutShortError(str(error.strerror)) from None


def _delay_left(track: Any, opening: list[Any]) -> int:
    """Samples of a codec's start-up delay that FFmpeg leaves in."""
    skipped, codec = 0, track.codec_context
    if opening and opening[0].has_sidedata("skip_samples"):
        skipped = int.from_bytes(bytes(opening[0].get_sidedata("skip_samples"))[:4], "little")
    if not skipped:
        name, head = codec.name.removesuffix("float"), bytes(opening[0])[:2] if opening else b""
        layer_two = name == "mp3" and int.from_bytes(head) & 0xFFE6 == 0xFFE4  # by one name in a TS
        return _DELAYS.get("mp2" if layer_two else name, 0)
    # Some muxers state less delay than Opus's own header, and FFmpeg then believes them.
    header = codec.extradata or b""
    stated = int.from_bytes(header[10:12], "little") if header.startswith(b"OpusHead") else 0
    return max(0, stated - skipped)


def _blocks(path: Path, frames: Iterator[Any], first: Any) -> Iterator[np.ndarray]:
    """The frames' samples, with silence where their time stamps leave a gap."""
    rate, channels = form = first.sample_rate, first.layout.nb_channels
    before, filled, closed = None, 0.0, 0.0
    for frame, lag in _with_lags(frames):
        if (frame.sample_rate, frame.layout.nb_channels) != form:
            raise changing(path, form, (frame.sample_rate, frame.layout.nb_channels))
        gap, before = 0.0 if before is None else lag - before, lag
        if gap > _MIN_GAP_SECONDS and filled + gap > MOST_FILLED_SECONDS:
            closed += gap
        elif gap > _MIN_GAP_SECONDS:
            filled += gap
            yield from _silence(channels, round(gap * rate))
        yield _samples(frame)
    if filled:
        errors.warn(f"{path} has gaps in its time stamps; {filled:.2f} s were filled with silence")
    if closed:
        errors.warn(
            f"{path} has gaps in its time stamps beyond the {MOST_FILLED_SECONDS} s that are "
            f"filled; {closed:.0f} s were closed up, so later times are early"
        )


def _with_lags(frames: Iterator[Any]) -> Iterator[tuple[Any, float]]:
    """Each frame, and the least by which it and the next are stamped later than their samples."""
    waiting, seconds, lag = deque[tuple[Any, float]](), 0.0, 0.0
    for frame in frames:
        lag = lag if frame.time is None else frame.time - seconds
        seconds += frame.samples / frame.sample_rate
        waiting.append((frame, lag))
        if len(waiting) > _SETTLING_FRAMES:
            yield waiting[0][0], min(x for _, x in waiting)
            waiting.popleft()
    while waiting:
        yield waiting[0][0], min(x for _, x in waiting)
        waiting.popleft()


def _samples(frame: Any) -> np.ndarray:
    """Float32 (channel, time). PyAV's own conversion stops at eight planes."""
    kind = np.dtype(av.audio.frame.format_dtypes[frame.format.name])
    channels = frame.layout.nb_channels
    if frame.format.is_planar and channels < 8:
        array = frame.to_ndarray()
    else:
        packed: Any = av.AudioResampler(frame.format.packed).resample(frame)[0]
        array = np.frombuffer(packed.planes[0], kind, channels * frame.samples)
        array = array.reshape(-1, channels).T
    if kind.kind == "f":
        return np.array(array, np.float32)
    half = 2.0 ** (8 * kind.itemsize - 1)
    return np.asarray((array - half * (kind.kind == "u")) / half, np.float32)


def _cut(blocks: Iterator[np.ndarray], skip: int, count: float) -> Iterator[np.ndarray]:
    """A stated length may take off a codec's padding, but never more: it could be wrong."""
    held: list[np.ndarray] = []
    for block in blocks:
        kept, skip = block[:, skip:], max(0, skip - block.shape[1])
        inside = int(min(count, kept.shape[1]))
        count -= inside
        yield kept[:, :inside]
        held += [kept[:, inside:]] * (inside < kept.shape[1])
        if len(held) > 3:
            yield from held
            held, count = [], math.inf


def changing(path: Path, before: tuple[int, int], after: tuple[int, int]) -> errors.InputError:
    """The error for a file whose (rate, channels) change midway."""
    forms = (f"{channels} channels at {rate} Hz" for rate, channels in (before, after))
    return errors.InputError(
        f"{path} changes midway from {' to '.join(forms)}; cut it into one file for each part"
    )
