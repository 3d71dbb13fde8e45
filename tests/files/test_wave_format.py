"""Every pairing of block align, bits per sample and valid bits, in files and in pipes."""

import io
import struct
import sys

import numpy as np
import pytest
import torch

import torchsep
from torchsep import InputError
from torchsep.files import pcm

GUID_TAIL = bytes.fromhex("000000001000800000aa00389b71")
# Bytes in the container, bits per sample, valid bits if extensible, and how they lie in it.
LAYOUTS = [
    (width, *bits, place)
    for width in (1, 2, 3, 4)
    for used in (8, 12, 16, 18, 20, 24, 32)
    if used <= 8 * width
    for bits, places in (
        ((used, None), ("high", "low", "low, zero above")),
        ((used, used), ("high", "low")),
        ((8 * width, used), ("high",)),
    )
    for place in places[: 3 if used < 8 * width else 1]
]


def wave(data, align, bits, valid=None, tag=1, channels=2, rate=8000, size=None):
    form = struct.pack("<HIIHH", channels, rate, rate * align, align, bits)
    more = b"" if valid is None else struct.pack("<HHIH", 22, valid, 0, tag) + GUID_TAIL
    form = struct.pack("<H", 0xFFFE if more else tag) + form + more
    body = b"WAVEfmt " + struct.pack("<I", len(form)) + form
    body += b"data" + struct.pack("<I", len(data) if size is None else size) + data
    return b"RIFF" + struct.pack("<I", len(body)) + body


def from_a_pipe(content):
    reader = pcm.Reader(pipe := io.BytesIO(content), *pcm.read_header(pipe))
    blocks = []
    while (block := reader.read(50)) is not None:
        blocks.append(block)
    return np.hstack(blocks)


@pytest.mark.parametrize(("width", "bits", "valid", "place"), LAYOUTS)
def test_integers_of_any_size_in_any_container(tmp_path, width, bits, valid, place):
    used = valid or bits
    values = np.random.default_rng(1).integers(-(2 ** (used - 1)), 2 ** (used - 1), (200, 2))
    stored = values + 128 * (bits == 8)  # the container decides, in an extensible header
    stored = stored << 8 * width - used if place == "high" else stored
    stored = stored % 2**used if "zero" in place else stored
    data = stored.astype("<i8").view(np.uint8).reshape(-1, 8)[:, :width].tobytes()
    for size in (None, 0x7FFFFFFF):  # as a recorder leaves it that writes to a pipe
        content = wave(data, 2 * width, bits, valid, size=size)
        (path := tmp_path / f"{size}.wav").write_bytes(content)
        for found in (torchsep.load(path)[0], from_a_pipe(content)):
            np.testing.assert_allclose(found, values.T / 2 ** (used - 1), atol=1e-7)


@pytest.mark.parametrize("valid", [None, 0])
@pytest.mark.parametrize("width", [4, 8])
def test_floats(width, valid):
    values = np.linspace(-2, 2, 200).reshape(-1, 2)
    content = wave(values.astype(f"<f{width}").tobytes(), 2 * width, 8 * width, valid, tag=3)
    np.testing.assert_allclose(from_a_pipe(content), values.T, atol=1e-6)


@pytest.mark.parametrize(
    ("header", "field"),
    [
        ({"align": 4, "bits": 24}, "block align"),
        ({"align": 7, "bits": 24}, "block align"),
        ({"align": 0, "bits": 16}, "block align"),
        ({"align": 16, "bits": 32, "tag": 3}, "block align"),
        ({"align": 4, "bits": 0}, "bits per sample"),
        ({"align": 4, "bits": 16, "valid": 24}, "valid bits"),
        ({"align": 4, "bits": 16, "channels": 0}, "number of channels"),
        ({"align": 4, "bits": 16, "rate": 0}, "sample rate"),
    ],
)
def test_a_header_that_contradicts_itself_is_refused_by_its_field(tmp_path, header, field):
    (path := tmp_path / "a.wav").write_bytes(content := wave(bytes(336), **header))
    for read in (lambda: torchsep.load(path), lambda: from_a_pipe(content)):
        with pytest.raises(InputError, match=f"contradicts itself.*{field}"):
            read()


def test_stream_takes_chosen_channels_and_options(monkeypatch, capfdbinary):
    from torchsep.cli import main

    audio = 0.1 * torch.randn(4, 3000)
    content = wave(pcm.encode(audio.numpy(), "f32le"), 16, 32, tag=3, channels=4)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert main(["stream", "--sources=1", "--channels=1,3", "--set", "ref_mic=1"]) == 0
    stream = torchsep.Stream(2, 1, 8000)
    expected = torch.cat([stream(audio[[3, 1]]), stream.flush()], -1)[0, stream.latency :]
    np.testing.assert_allclose(
        np.frombuffer(capfdbinary.readouterr().out, "f"), expected, atol=1e-5
    )
    assert main(["stream", "--sources=1", "--set", "wieghts=x"]) == 2
