"""Runs every method and every route of `auto` on the pretended device; prints what it saw."""

import json
import warnings
from functools import partial

import numpy as np
import torch

import torchsep
from tests import pretend_cuda
from tests.methods.cases import CASES
from tests.pipeline.routes import ANGLES, few_rounds, room, routes
from tests.pretend_cuda import DEVICE, Traffic
from tests.support import RATE, gap, plane_waves, toy_scene
from torchsep.beamforming import wpe
from torchsep.hardware import moved
from torchsep.pipeline import RoomSeparator
from torchsep.simulation.instruments import play
from torchsep.solvers import loop


def compare(separate, mixture):
    expected, advance, inside = separate(mixture), loop._call, []

    def watched(*arguments):
        before = traffic.counts.total()
        state = advance(*arguments)
        inside.append(traffic.counts.total() - before)
        return state

    loop._call = watched
    try:
        with Traffic() as traffic:
            out = separate(mixture.to(DEVICE, non_blocking=True))
            stayed = all(x.is_cuda for x in vars(out).values() if isinstance(x, torch.Tensor))
            error = (out.images.cpu() - expected.images).norm() / mixture.norm()
    finally:
        loop._call = advance
    seen = {"stayed": stayed, "error": float(error), "transfers in loops": sum(inside)}
    return seen | {
        "stages": out.stages,
        "uploads": traffic.counts["uploads"],
        "waits": traffic.waits,
    }


def refuses_two_devices():
    with Traffic():
        try:
            torch.ones(2).to(DEVICE) + torch.ones(2)
        except RuntimeError:
            return True
    return False


def method(case, filters, mixture):
    return moved(case.layer(), mixture.device)(mixture, filters if case.informed else None)


def streamed(mixture):
    voices = moved(torchsep.Stream(len(mixture), 2, RATE), mixture.device)(mixture)
    return torchsep.Separation(voices, voices)


def jobs():
    for name, (given, _) in routes().items():
        options = {key: x for key, x in given.items() if key != "mixture"}
        yield name, partial(torchsep.separate, sample_rate=RATE, **options), given["mixture"]
    for name, case in CASES.items():
        scene = toy_scene(n_sources=case.n_sources, length=1200)
        yield name, partial(method, case, scene.filters), scene.mixture
    given = routes()["turns"][0]
    guided = {"turns": given["turns"], "sample_rate": RATE}
    yield "gss", partial(torchsep.separate, method="gss", n_iter=3, **guided), given["mixture"]
    yield "guide", partial(torchsep.separate_in_chunks, chunk_seconds=2, **guided), given["mixture"]
    yield "stream", streamed, given["mixture"][:, :RATE]
    for count in (2, "auto"):
        chunks = partial(torchsep.separate_in_chunks, n_sources=count, chunk_seconds=2)
        yield (
            f"chunks of {count}",
            partial(chunks, sample_rate=RATE),
            routes()["faulty"][0]["mixture"],
        )


def batches():
    """The operations and read-backs of one clip, and of unlike clips of that shape."""
    rng, seen = np.random.default_rng(1), {}
    notes = np.array([play(name, RATE, RATE, rng) for name in ("guitar", "drums")])
    clips = [room(3, 1 + n % 4, 1, hiss=10 ** (-n / 5)) for n in range(14)]
    clips += [
        plane_waves(notes, ANGLES[:2], 3)[0].mixture,
        torch.tensor(rng.standard_normal((3, RATE))).float(),
    ]
    for count in (2, "auto"):
        for name, batch in (("one", torch.stack(clips[1:2])), ("all", torch.stack(clips))):
            with Traffic() as traffic:
                out = torchsep.separate(batch.to(DEVICE), sample_rate=RATE, n_sources=count)
            stages = len(set(map(tuple, out.stages)))
            seen[f"{name} {count}"] = traffic.operations, traffic.counts["reads"], stages
    with Traffic() as traffic, torch.no_grad():
        model, clip = RoomSeparator("auto", RATE).to(DEVICE), clips[0][None].to(DEVICE)
        before = traffic.waits
        model(clip, torch.tensor([RATE]))
    return seen | {"forward": traffic.counts["reads"] + traffic.waits - before}


def budget():
    """The operations of two calls of the default, on 6 s from two microphones at 16 kHz."""
    clip, counts = room(2, 2, 12), []
    for _ in range(2):
        with Traffic() as traffic:
            torchsep.separate(clip.to(DEVICE), sample_rate=16000, n_sources=2)
        counts.append((traffic.operations, traffic.counts["uploads"]))
    return counts


def unlike_lengths():
    """Twelve clips of 2 to 4 s: their operations over one's, and how far two are from alone."""
    lengths, layer = (
        np.linspace(2 * RATE, 4 * RATE, 12).astype(int),
        torchsep.Auto(sample_rate=RATE, n_sources=2),
    )
    batch, errors = room(2, 2, 4).expand(12, -1, -1), []
    with Traffic() as together:
        found = layer.to(DEVICE)(batch.to(DEVICE), lengths=lengths).sources.cpu()
    for item in (0, 7):
        with Traffic() as alone:
            own = layer(batch[item, :, : lengths[item]].to(DEVICE)).sources.cpu()
        errors.append(gap(found[item, :, : lengths[item]], own))
    return together.operations / alone.operations, max(errors)


def under_tf32():
    """How far TF32 moves a bare product and `gss`, by each of torch's two ways to allow it."""
    given, seen = routes()["turns"][0] | {"sample_rate": RATE, "method": "gss", "n_iter": 3}, []
    mixture, matmul = given.pop("mixture"), torch.backends.cuda.matmul

    def run():
        with Traffic():
            x = mixture.to(DEVICE)
            return (x[:, :9] @ x[:, :9].T).cpu(), torchsep.separate(x, **given).sources.cpu()

    expected = run()
    for allow in (
        partial(setattr, matmul, "fp32_precision", "tf32"),
        partial(torch.set_float32_matmul_precision, "high"),
    ):
        allow()
        seen.append([*map(gap, run(), expected), matmul.fp32_precision])
    return seen


if __name__ == "__main__":
    warnings.simplefilter("ignore", torchsep.SeparationWarning)
    pretend_cuda.install()
    # Narrower bands round differently, which the model amplifies. WPE's own test covers them.
    wpe._CPU_BYTES = wpe._DEVICE_BYTES
    with few_rounds():
        seen = {name: compare(separate, mixture) for name, separate, mixture in jobs()}
        report = {"seen": seen, "batches": batches(), "lengths": unlike_lengths()}
    report |= {"refuses": refuses_two_devices(), "budget": budget(), "tf32": under_tf32()}
    print(json.dumps(report))
