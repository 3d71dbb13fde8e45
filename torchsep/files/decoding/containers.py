"""What a file's own structure says: where its recordings lie, and whether it was cut off.

Decoders stop without a word at a wrong length or a second recording, so this is read first.
"""

import mmap
import re
import struct
from collections.abc import Iterator
from pathlib import Path

from torchsep import errors
from torchsep.files.decoding.mpeg import adts_spans, mp3_spans, past_tags
from torchsep.files.decoding.spans import CutShortError, Span, UnreadableError
from torchsep.files.wave_format import WaveFormat, parse_format

_MAX_CHUNKS = 100_000
_PLAYLISTS = (b"#EXTM3U", b"[playlist]", b"ffconcat", b"<?xml", b"<MPD", b"<ASX", b"v=0")


def find_spans(path: Path) -> list[Span]:
    """The recordings in a file, in order."""
    if path.stat().st_size == 0:
        raise UnreadableError("it is empty")
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        head, whole = data[:16], Span(0, len(data))
        if head.lstrip(b"\xef\xbb\xbf \r\n").startswith(_PLAYLISTS):
            raise UnreadableError("it is a playlist, and only the audio itself can be given")
        if head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:12] == b"WAVE":
            return [_wave(path, data)]
        if head[:4] == b"riff":
            return [_wave64(path, data)]
        if head[:7] == b"NIST_1A":
            _check_sphere(path, data)
            return [whole]
        if head[:4] == b"OggS":
            return _ogg(data)
        if head[:4] == b"caff":
            return [_caf(data)]
        if head[4:8] in (b"ftyp", b"moov", b"mdat", b"wide", b"free", b"skip", b"pnot", b"uuid"):
            return [Span(0, len(data), ffmpeg=True, counted=b"moof" not in _boxes(data))]
        if head[:4] == b"\x1aE\xdf\xa3":
            _check_matroska(data)
        elif head[:4] == b"RIFF" and head[8:11] == b"AVI":
            _need(data, int.from_bytes(head[4:8], "little") % (2**32 - 1) + 8)
        elif head[:1] == b"G" and data[188:189] == b"G":  # an MPEG transport stream
            _need(data, -(-len(data) // 188) * 188)
        elif framed := adts_spans(data) or mp3_spans(data):
            return framed
        elif data[(start := past_tags(data, 0)) : start + 4] == b"fLaC":
            return [Span(start, len(data))]
        else:
            return [whole]
        return [Span(0, len(data), ffmpeg=True)]


def _need(data: mmap.mmap, size: int) -> None:
    if size > len(data):
        raise CutShortError(f"it holds {len(data):,} of {size:,} bytes")


def _wave(path: Path, data: mmap.mmap) -> Span:
    """A recorder that streams, or outgrows 4 GiB, states a wrong length: that is then ignored."""
    size, place, long_size, padded = len(data), 12, None, None
    for _ in range(_MAX_CHUNKS):
        if place + 8 > size:
            raise CutShortError("it ends within its header")
        name, claimed = struct.unpack_from("<4sI", data, place)
        place += 8
        if name == b"data":
            break
        if name == b"fmt " and place + claimed <= size:
            padded = _padded(path, data[place : place + min(claimed, 40)])
        if name == b"ds64" and place + 16 <= size:
            long_size = struct.unpack_from("<Q", data, place + 8)[0]
        place += claimed + claimed % 2
    else:
        raise UnreadableError("its header has no data chunk")
    present, bare = size - place, Span(place, size, raw=place, padded=padded)
    if long_size is not None:
        if long_size in (0, 2**64 - 1):
            return bare
        claimed = long_size
    elif claimed != present and not (claimed < present and _only_chunks(data, place + claimed)):
        near_a_limit = any(0 <= top - claimed <= 0x10000 for top in (2**31, 2**32))
        stale = claimed < present and data[4:8] != struct.pack("<I", min(size - 8, 2**32 - 1))
        if claimed == 0 or near_a_limit or present >= 2**32 or stale:
            return bare
    _need(data, place + claimed)
    return Span(place, place + claimed, padded=padded) if padded else Span(0, size)


def _padded(path: Path, chunk: bytes) -> WaveFormat | None:
    """The format of a format chunk, if its samples are narrower than their containers."""
    form = parse_format(chunk, str(path))
    return form if form and form.samples.padding else None


def _wave64(path: Path, data: mmap.mmap) -> Span:
    place, start = (
        data.find(name + b"\xf3\xac\xd3\x11", 40, 1 << 20) for name in (b"fmt ", b"data")
    )
    chunk = data[place + 24 : place + 64] if 0 <= place < start else b""
    if chunk and (padded := _padded(path, chunk)):
        _need(data, stop := start + int.from_bytes(data[start + 16 : start + 24], "little"))
        return Span(start + 24, max(stop, start + 24), padded=padded)
    # libsndfile takes extensible samples for integers, whatever they are.
    return Span(0, len(data), ffmpeg=place >= 0 and data[place + 24 : place + 26] == b"\xfe\xff")


def _check_sphere(path: Path, data: mmap.mmap) -> None:
    size = int(data[8:15]) if data[8:15].strip().isdigit() else 1024
    stated = {k: int(x) for k, x in re.findall(rb"(\w+) -\w+ (\d{1,18})\s", data[:size])}
    width = stated.get(b"channel_count", 1) * stated.get(b"sample_n_bytes", 2)
    held, count = (len(data) - size) // max(1, width), stated.get(b"sample_count", 0)
    if held < count and b"embedded" not in data[:size]:
        errors.warn(f"{path} was cut short: it holds {held:,} of its {count:,} samples")


def _only_chunks(data: mmap.mmap, place: int) -> bool:
    """Whether tags follow the samples that the header states, and not more samples."""
    for start in (place + place % 2, place):
        name, size = data[start : start + 4], int.from_bytes(data[start + 4 : start + 8], "little")
        tagged = name[:3] in (b"ID3", b"TAG") or name == b"APET"
        named = name.replace(b" ", b"").replace(b"_", b"").isalnum()
        if tagged or len(data) - start < 8 or (named and start + 8 + size <= len(data) + 1):
            return True
    return False


def _ogg_pages(data: mmap.mmap) -> Iterator[tuple[int, int, int]]:
    """Each page's start, flags and the start of its body."""
    place = 0
    while (place := data.find(b"OggS\0", place)) >= 0:
        _need(data, place + 27)
        body = place + 27 + data[place + 26]
        end = body + sum(data[place + 27 : body])
        _need(data, end)
        yield place, data[place + 5], body
        place = end


def _ogg(data: mmap.mmap) -> list[Span]:
    """One span for each link of a chain. A link starts with a first page for each stream."""
    links: list[tuple[int, list[bytes]]] = []
    flags, opening = 0, False
    for start, page_flags, body in _ogg_pages(data):
        if page_flags & 2 and not opening:
            if links and not flags & 4:
                break
            links.append((start, []))
        flags, opening = page_flags, bool(page_flags & 2)
        if opening:
            links[-1][1].append(data[body : body + 19])
    if not (links and flags & 4):
        raise CutShortError("its stream has no end")
    spans, stops = [], [start for start, _ in links[1:]] + [len(data)]
    for (start, heads), stop in zip(links, stops, strict=True):
        vorbis, opus = heads[0].startswith(b"\x01vorbis"), heads[0].startswith(b"OpusHead")
        plain = len(heads) == 1 and (vorbis or opus)
        ordered = vorbis or heads[0][18:] == b"\x01"
        spans.append(Span(start, stop, ffmpeg=not plain, vorbis_order=plain and ordered))
    return spans


def _caf(data: mmap.mmap) -> Span:
    place = 8
    for _ in range(_MAX_CHUNKS):
        if place + 12 > len(data) or (size := struct.unpack_from(">q", data, place + 4)[0]) < 0:
            break
        _need(data, place := place + 12 + size)
    # libsndfile leaves the channels of Apple Lossless in Apple's order.
    return Span(0, len(data), ffmpeg=data[28:32] != b"lpcm")


def _boxes(data: mmap.mmap) -> set[bytes]:
    """The names of the outer boxes of an MP4 or its kin, which must all be whole."""
    place, names = 0, set()
    for _ in range(_MAX_CHUNKS):
        if place + 16 > len(data):
            break
        size, name, long_size = struct.unpack_from(">I4sQ", data, place)
        size = long_size if size == 1 else size
        names.add(name)
        if size < 8 or not name.isalnum():  # to the end of the file, or a trailer
            break
        _need(data, place := place + size)
    if b"moov" not in names:
        raise CutShortError("its index is missing, as when a recorder is not stopped")
    return names


def _check_matroska(data: mmap.mmap) -> None:
    place = 0
    for _ in ("header", "segment"):
        _need(data, place + 13)
        width = 9 - max(1, data[place + 4].bit_length())
        unknown = (1 << 7 * width) - 1  # as a live recorder writes
        size = int.from_bytes(data[place + 4 : place + 4 + width]) & unknown
        if size == unknown:
            return
        _need(data, place := place + 4 + width + size)
