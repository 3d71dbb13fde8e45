"""Render sampled instruments and sound effects, as noises to train on.

    python -m benchmarks.instruments FluidR3_GM.sf2 FluidR3_GS.sf2 noises

It needs the `fluidsynth` program. Each clip has random notes, so no piece of music is copied.
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import mido
import numpy as np
import soundfile

RATE, SECONDS = 16000, 6

_TICKS_PER_SECOND = 960
_VOICES = 52, 53, 54, 85, 91  # General MIDI programs that were sampled from singers
_FIRST_EFFECT, _EFFECT_BANKS = 120, 10


def _part(bank: int, program: int, rng: np.random.Generator) -> mido.MidiFile:
    """A melody or chords, or an effect at about its own pitch."""
    effect = program >= _FIRST_EFFECT
    centre, reach = (60, 7) if effect else (int(rng.integers(45, 75)), 9)
    beat, voices = (0.7, 1) if effect else (rng.uniform(0.12, 0.5), rng.choice((1, 1, 1, 3)))
    events, start = [], 0.0
    while start < SECONDS:
        length = beat * rng.choice((1, 1, 2, 4))
        for note in centre + rng.choice(2 * reach, voices, replace=False) - reach:
            events += [(start, note, rng.integers(60, 127)), (start + 0.95 * length, note, 0)]
        start += length + beat * (rng.random() < 0.15)
    track = mido.MidiTrack([mido.Message("control_change", control=0, value=bank)])
    track.append(mido.Message("program_change", program=program))
    ticks = np.diff([0, *(int(x[0] * _TICKS_PER_SECOND) for x in sorted(events))])
    for (_, note, velocity), time in zip(sorted(events), ticks.tolist(), strict=True):
        track.append(mido.Message("note_on", note=int(note), velocity=int(velocity), time=time))
    return mido.MidiFile(tracks=[track])


def render(fonts: list[str], out: Path) -> None:
    """Each folder below `out` is drawn equally often in training."""
    rng = np.random.default_rng(1)
    parts = [(0, x) for x in range(_FIRST_EFFECT) if x not in _VOICES] * 2
    parts += [(bank, x) for bank in range(_EFFECT_BANKS) for x in range(_FIRST_EFFECT, 128)]
    with TemporaryDirectory() as folder:
        score, sound = f"{folder}/part.mid", f"{folder}/part.wav"
        for index, (bank, program) in enumerate(parts):
            _part(bank, program, rng).save(score)
            options = "-qni", "-R0", "-C0", f"-r{RATE}", "-o", "synth.dynamic-sample-loading=1"
            subprocess.run(
                ["fluidsynth", *options, "-Ofloat", "-F", sound, *fonts, score], check=True
            )
            audio = soundfile.read(sound, SECONDS * RATE)[0].mean(1)
            path = out / f"programs-{program // 24 * 24}" / f"{index}.flac"
            path.parent.mkdir(parents=True, exist_ok=True)
            if (peak := np.abs(audio).max()) > 1e-4:
                soundfile.write(path, 0.9 * audio / peak, RATE)


if __name__ == "__main__":
    render(sys.argv[1:-1], Path(sys.argv[-1]))
