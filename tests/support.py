"""Small scenes, and measures that do not go through torchsep."""

import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import fftconvolve, resample_poly
from torch._subclasses.fake_tensor import FakeTensorMode

RATE = 8000


@dataclass
class Scene:
    mixture: torch.Tensor
    filters: torch.Tensor
    sources: torch.Tensor
    images: torch.Tensor


def mix(sources, filters, dtype=torch.float32):
    images = fftconvolve(filters, sources[None], axes=-1)[..., : sources.shape[-1]].swapaxes(0, 1)
    return Scene(*(torch.tensor(x, dtype=dtype) for x in (images.sum(0), filters, sources, images)))


def tone_bursts(rng, n_sources, length, rate=RATE):
    """Sources that are sparse in time and frequency."""
    t = np.arange(length) / rate
    shape = (n_sources, 8 + int(30 * length / rate), 1)
    centres, hz = rng.uniform(0, t[-1], shape), rng.uniform(100, 3500, shape)
    bursts = np.exp(-(((t - centres) / 0.04) ** 2)) * np.sin(2 * np.pi * hz * t + centres * 1e3)
    return 0.1 * bursts.sum(1)


def talker_noise(rng, n_sources, length):
    """Noise that comes and goes in all bands together, as speech does."""
    levels = np.repeat(rng.uniform(0, 1, (n_sources, -(-length // 800))) ** 6, 800, 1)[:, :length]
    return levels * rng.standard_normal(levels.shape)


def plane_waves(sources, angles, n_mics=4, radius=0.1, hiss=0.01):
    """A scene on a circle in the open, and the (source, mic) seconds of each delay."""
    around = 2 * np.pi * np.arange(n_mics) / n_mics
    delays = radius / 343 * np.cos(np.subtract.outer(angles, around))
    filters = np.sinc(np.arange(65) - 32 - RATE * delays.T[..., None]) * np.hanning(65)
    scene = mix(sources, filters)
    noise = np.random.default_rng(1).standard_normal(scene.mixture.shape)
    scene.mixture += hiss * scene.mixture.std() * torch.tensor(noise).float()
    return scene, delays


def toy_scene(n_mics=2, n_sources=3, length=2400, taps=40, seed=1, dtype=torch.float32):
    rng = np.random.default_rng(seed)
    filters = rng.standard_normal((n_mics, n_sources, taps)) * np.exp(-4 * np.arange(taps) / taps)
    filters /= np.sqrt(np.square(filters).sum(2, keepdims=True).mean(0, keepdims=True))
    return mix(tone_bursts(rng, n_sources, length), filters, dtype)


def known_limit(reason):
    """Marks a right result that the shipped weights do not reach; the model card lists them."""
    return pytest.mark.xfail(reason=reason, strict=True)


def voices(data, count, seconds, rate, first=0):
    """Real speech at equal power: (count, time)."""
    rows = []
    for path in sorted((data / "speech" / "train").glob("*.flac"))[first : first + count]:
        audio, native = soundfile.read(path)
        audio = np.resize(resample_poly(audio, rate, native)[rate // 2 :], int(seconds * rate))
        rows.append(0.05 * audio / audio.std())
    return np.array(rows)


def snr(truth, estimate):
    """Mean over signals, in dB. It forgives neither a delay nor a gain."""
    truth, estimate = torch.as_tensor(truth).double(), torch.as_tensor(estimate).double()
    ratio = truth.square().sum(-1) / (truth - estimate).square().sum(-1).clamp_min(1e-300)
    return float(10 * ratio.log10().mean())


def gap(a, b):
    """The distance between two tensors, relative to the second."""
    return float((a - b).norm() / b.norm())


def dense(function, like):
    """The real matrix of a linear function; complex numbers count as pairs."""

    def flat(x):
        return (torch.view_as_real(x.resolve_conj()) if x.is_complex() else x).flatten()

    columns = []
    for unit in torch.eye(len(flat(like)), dtype=like.real.dtype):
        x = torch.view_as_complex(unit.view(-1, 2)) if like.is_complex() else unit
        columns.append(flat(function(x.view(like.shape))))
    return torch.stack(columns, 1)


@contextmanager
def fake_cuda():
    """Tensors on device="cuda" hold no values here, so any read-back raises."""
    if not torch.backends.cuda.is_built():
        pytest.skip("needs a build of torch with CUDA")
    with FakeTensorMode(allow_non_fake_inputs=True):
        yield


def best_snr(truth, estimate):
    """`snr` of (source, ...) in the best order."""
    orders = permutations(range(len(estimate)), len(truth))
    return max(snr(truth, estimate[list(order)]) for order in orders)


def write_wav(path, audio, rate=RATE, subtype="FLOAT", **options):
    """Save (channel, time) with soundfile alone."""
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.asarray(audio).T, rate, subtype, **options)
    return path


def write_room(path, filters, rate=RATE):
    np.savez(path, filters=np.asarray(filters), sample_rate=rate)
    return path


def read_sources(folder):
    paths = sorted(folder.glob("source_*.wav"))
    return torch.tensor(np.array([soundfile.read(path, dtype="float32")[0] for path in paths]))


def torchrun(processes, *arguments):
    """Run a module or script in several processes that meet on the loopback interface."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={processes}"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}", *map(str, arguments)]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else None
    return subprocess.run(command, capture_output=True, text=True, timeout=300, env=environment)
