"""A file for each turn, cut from the speakers' tracks."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import soundfile
import torch

from torchsep.files.audio import audio_writer

#: recording-speaker-start_end, in milliseconds.
NAME = re.compile(r".+-\d{7,}_\d{7,}(-\d+)?\.(wav|flac)")

# Each name may take this many of the 255 bytes of a file name.
_NAME_BYTES = 90
_BLOCK = 1 << 18


class Utterance(NamedTuple):
    """A turn in seconds, and the fields of its Lhotse supervision if it came from one."""

    speaker: str
    start: float
    end: float
    supervision: dict[str, Any] | None = None


def safe_name(text: str) -> str:
    """`text` as one part of a path, on any file system."""
    plain = re.sub(r"[^\w.+@=-]+", "_", unicodedata.normalize("NFC", text))
    return plain.encode(errors="replace")[:_NAME_BYTES].decode(errors="ignore").strip(".") or "_"


def write_segments(
    place: Callable[[str], Path],
    recording: str,
    tracks: Mapping[str, Path],
    utterances: Iterable[Utterance],
) -> list[dict[str, Any]]:
    """Copy each utterance from its speaker's track to `place(name)`; returns rows for result.json.

    One that lies outside the recording has no file.
    """
    rows, taken = [], Counter[str]()
    for speaker, start, end, supervision in utterances:
        with soundfile.SoundFile(os.fsencode(tracks[speaker])) as track:
            rate, suffix = track.samplerate, tracks[speaker].suffix
            first = max(0, round(start * rate))
            length = min(track.frames, max(round(end * rate), round(start * rate) + 1)) - first
            if length <= 0:
                continue
            start, end = first / rate, (first + length) / rate
            stem = f"{safe_name(recording)}-{safe_name(speaker)}"
            stem += f"-{round(1000 * start):07d}_{round(1000 * end):07d}"
            taken[key := stem.casefold()] += 1
            name = stem + f"-{taken[key]}" * (taken[key] > 1) + suffix
            track.seek(first)
            with audio_writer(place(name), rate, 1, length, track.subtype, suffix != ".wav") as add:
                for block in track.blocks(_BLOCK, frames=length, dtype="float32"):
                    add(torch.from_numpy(block).unsqueeze(0))
        row = {"file": name, "speaker": speaker, "start": start, "end": end, "length": length}
        rows.append(row | ({} if supervision is None else {"supervision": supervision}))
    return rows
