"""listen.html: every track on one time axis, with one playhead."""

import base64
import io
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any
from urllib.parse import quote

import numpy as np
import torch
from matplotlib.image import imsave

from torchsep import errors
from torchsep.algebra import power
from torchsep.dsp.stft import gabor_frame
from torchsep.files import results
from torchsep.files.audio import Recording, audio_writer
from torchsep.files.paths import atomically
from torchsep.frontend.turns import Turn
from torchsep.jobs.settings import Job
from torchsep.jobs.writing import Written

_COLUMNS = 3000
_WINDOW_MS = 32
_TOP_HZ = 8000
_RANGE_DB = 65
_BLOCK = 1 << 18


def titles_of(record: dict[str, Any]) -> list[str]:
    """What to call each source of a result.json."""
    speakers = record.get("speakers") or [""] * record["n_sources"]
    titles = [f"source {n}{': ' * bool(name)}{name}" for n, name in enumerate(speakers, 1)]
    azimuths = record.get("azimuths") or [None] * len(titles)
    return [
        x if at is None else f"{x}, at {at:.0f}°" for x, at in zip(titles, azimuths, strict=True)
    ]


def write_page(job: Job, written: Written) -> None:
    """Write the page, and the mixture that it plays, as a part of the result."""
    with results.adding(job.out, (results.LISTEN, results.HEARD)):
        _write_page(job, written)


def _write_page(job: Job, written: Written) -> None:
    """Write the page into the job's folder. It needs the audio there, and nothing else."""
    record, out, turns = written.record, job.out, written.turns
    seconds = record["length"] / record["sample_rate"]
    with errors.collecting():  # the files have been heard already
        _copy_first_channel(job, out / results.HEARD)
    sources = dict(zip(record["files"], titles_of(record), strict=False))
    speakers = dict(zip(sources, turns.speakers if turns else (), strict=False))
    titles = {results.HEARD: "mixture"} | sources
    titles |= {name: "noise" for name in record["files"] if Path(name).stem == "noise"}
    levels = {name: _levels(out / name) for name in titles}
    top = max(level.max() for level in levels.values())
    khz = min(_TOP_HZ, record["sample_rate"] / 2) / 1000
    lanes = []
    for name, title in titles.items():
        own = [turn for turn in turns or () if turn.speaker == speakers.get(name)]
        bars = "".join(_bar(turn, seconds) for turn in own)
        lanes.append(_lane(name, title, _picture(levels[name] - top), khz, bars))
    parts = files("torchsep.listening")
    page = Template((parts / "page.html").read_text("utf-8")).substitute(
        title=escape(job.mixture[0].name),
        warnings="".join(f"<p class=warning>{escape(x)}</p>" for x in record["warnings"]),
        seconds=seconds,
        lanes="\n".join(lanes),
        style=(parts / "page.css").read_text("utf-8"),
        script=(parts / "player.js").read_text("utf-8"),
    )
    with atomically(out / results.LISTEN) as scratch:
        scratch.write_text(page, "utf-8", "replace")


def _lane(file: str, title: str, picture: str, khz: float, bars: str) -> str:
    checked, title = " checked" * (file == results.HEARD), escape(title)
    return (
        f"<section class=lane><label><input type=radio name=track{checked}> {title} "
        f"<small>{escape(file)}</small></label>"
        f"<div class=row><div class=scale aria-hidden=true><span>{khz:.3g} kHz</span>"
        f"<span>{khz / 2:.3g}</span><span>0</span></div>"
        f'<div class=plot><img alt="spectrogram of {title}" src="{picture}" draggable=false>'
        f"{bars and f'<div class=turns>{bars}</div>'}</div></div>"
        f'<audio preload=metadata src="{quote(file)}"></audio></section>'
    )


def _bar(turn: Turn, seconds: float) -> str:
    left, width = 100 * turn.start / seconds, 100 * (turn.end - turn.start) / seconds
    return (
        f'<button class=turn tabindex=-1 data-start={turn.start:.2f} title="{escape(turn.speaker)} '
        f'at {turn.start:.1f} s" style="left:{left:.4f}%;width:{width:.4f}%"></button>'
    )


def _copy_first_channel(job: Job, path: Path) -> None:
    """A browser cannot play every input, and would mix down its channels."""
    with (
        job.recording() as recording,
        atomically(path) as scratch,
        audio_writer(scratch, recording.rate, 1, recording.length) as write,
    ):
        for _ in range(0, recording.length, _BLOCK):
            write(recording.read(_BLOCK)[:1])


def _levels(path: Path) -> np.ndarray:
    """A (bin, column) spectrogram in dB of a whole file's first channel, read a block at a time."""
    with Recording(path) as recording:
        rate, length = recording.rate, recording.length
        frame = gabor_frame(torch.empty(1), rate, _WINDOW_MS)
        columns = max(1, min(_COLUMNS, length // frame.hop))
        total = torch.zeros(columns, min(frame.n_bins, _TOP_HZ * frame.size // rate + 1))
        counts = torch.zeros(columns)
        for start in range(0, length, _BLOCK):
            signal = recording.read(_BLOCK)[0]
            powers = power(gabor_frame(signal, rate, _WINDOW_MS)(signal))[:, : total.shape[1]]
            centres = start + torch.arange(len(powers)) * frame.hop
            places = (centres * columns // length).clamp_max(columns - 1)
            total.index_add_(0, places, powers)
            counts += places.bincount(minlength=columns)
    means = total / counts.clamp_min(1).unsqueeze(1)
    return np.asarray(10 * (means.T + 1e-30).log10())


def _picture(levels: np.ndarray) -> str:
    imsave(buffer := io.BytesIO(), levels, -_RANGE_DB, 0, "magma", "jpeg", "lower")
    return f"data:image/jpeg;base64,{base64.b64encode(buffer.getvalue()).decode()}"
