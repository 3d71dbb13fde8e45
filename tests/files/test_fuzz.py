"""Damaged files give a result or an `InputError`, soon and in little memory."""

import contextlib
import random
import time
import tracemalloc

import pytest

import torchsep
from tests.files.encoding import bursts, encode
from tests.files.test_filters import WRITERS
from tests.files.test_manifest import PLAIN as MANIFEST
from tests.files.test_rttm import PLAIN as RTTM
from tests.support import RATE, write_wav
from torchsep.files.manifest import read_manifest

AUDIO = bursts(2, 3000, 16000)
CPU_SECONDS, BYTES = 5, 200 << 20  # far above what any needs: these catch a hang, not a slow day
EXTREMES = (
    b"\0\0\0\0",
    b"\xff\xff\xff\xff",
    b"\xff\xff\xff\x7f",
    b"\0\0\0\x80",
    b"\1\0\0\0",
    b'"',
    b"\n",
    b"1e999",
    b",",
)


def filters(path):
    return torchsep.load_filters(path, RATE)


SAMPLES = {
    "a.wav": (lambda path: write_wav(path, AUDIO, subtype="PCM_24"), torchsep.load),
    "x.wav": (lambda path: write_wav(path, AUDIO, format="WAVEX"), torchsep.load),
    "a.rf64": (lambda path: write_wav(path, AUDIO, format="RF64"), torchsep.load),
    "a.caf": (lambda path: write_wav(path, AUDIO), torchsep.load),
    "a.ogg": (lambda path: write_wav(path, AUDIO, subtype="VORBIS"), torchsep.load),
    "a.mp3": (lambda path: encode(path, AUDIO, 16000, "libmp3lame"), torchsep.load),
    "a.aac": (lambda path: encode(path, AUDIO, 16000, "aac"), torchsep.load),
    "a.m4a": (lambda path: encode(path, AUDIO, 16000, "aac"), torchsep.load),
    "a.webm": (lambda path: encode(path, AUDIO, 16000, "libopus"), torchsep.load),
    "a.csv": (
        lambda path: path.write_text(MANIFEST.replace("name", "channels"), "utf-8"),
        read_manifest,
    ),
    "a.rttm": (lambda path: path.write_text(RTTM, "utf-8"), torchsep.load_turns),
} | {name: (write, filters) for name, write in WRITERS.items()}


def damaged(raw, rng):
    raw = bytearray(raw)
    for _ in range(rng.choice([1, 1, 2, 5])):
        place = rng.randrange(min(len(raw), rng.choice([64, 300, len(raw)])) or 1)
        patch = rng.choice([rng.randbytes(rng.choice([1, 1, 4])), rng.choice(EXTREMES)])
        raw[place : place + rng.choice([len(patch)] * 6 + [0, 9, len(raw)])] = patch
    return raw


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SAMPLES)
def test_any_damage_gives_a_result_or_an_input_error(tmp_path, name):
    (write, read), rng = SAMPLES[name], random.Random(name)
    write(tmp_path / name)
    read(tmp_path / name)
    raw = (tmp_path / name).read_bytes()
    tracemalloc.start()
    try:
        for trial in range(150):
            (path := tmp_path / f"{trial}-{name}").write_bytes(damaged(raw, rng))
            started = time.process_time()
            with contextlib.suppress(torchsep.InputError):
                read(path)
            assert time.process_time() - started < CPU_SECONDS, path
            assert tracemalloc.get_traced_memory()[1] < BYTES, path
    finally:
        tracemalloc.stop()
