"""One job of a sweep: one method on a batch of scenes or on a test set, scored and saved."""

import json
import platform
import time
import warnings
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor

from torchsep import __version__
from torchsep.errors import InputError, SeparationWarning, cause
from torchsep.files.paths import atomically
from torchsep.methods.result import Separation
from torchsep.metrics import evaluate, evaluate_images, pesq, stoi
from torchsep.metrics.scores import linear_snr, snr
from torchsep.migrations import job_as_it_ran
from torchsep.plots import atom_directions
from torchsep.sweeps import recorded
from torchsep.sweeps.devices import own_device
from torchsep.sweeps.spec import JobSpec

FORMAT_VERSION = 1
SCORES = (
    "sdr",
    "sir",
    "sar",
    "isr",
    "si_sdr",
    "snr",
    "sdr_improvement",
    "si_sdr_improvement",
    "pesq",
    "stoi",
)

_EXCERPT_SECONDS = 6
_ATOMS_SHOWN = 6
_PEERS = ("torch", "numpy", "scipy", "fast_bss_eval")
_warmed_up: set[str] = set()


def record_path(out: Path, spec: JobSpec) -> Path:
    """Where a finished job's rows are. Its audio, or why it failed, lies beside it.

    A file under an earlier name counts if what its own settings ran is what this job runs.
    """
    for name in spec.earlier_identities:
        earlier = out / "jobs" / f"{name}.json"
        with suppress(OSError, ValueError, KeyError, TypeError):
            stored = json.loads(earlier.read_bytes())["config"]["method"]
            if replace(spec, method=job_as_it_ran(stored)).behaviour == spec.behaviour:
                return earlier
    return out / "jobs" / f"{spec.identity}.json"


def run_configured(config: DictConfig) -> None:
    """What a launcher calls. A failure is written down, not raised, so the sweep goes on."""
    spec = JobSpec.of(config)
    path = record_path(Path(config.out), spec)
    journal = path.with_suffix(".rows")
    try:
        with warnings.catch_warnings(), own_device(config.device, path.parent) as device:
            warnings.simplefilter("ignore", SeparationWarning)
            with torch.inference_mode():
                found, heard = (
                    _simulated(spec, device)
                    if spec.dataset is None
                    else recorded.measure(spec, device, journal)
                )
    except Exception as error:
        with atomically(path.with_suffix(".failed")) as scratch:
            scratch.write_text(cause(error), "utf-8", "backslashreplace")
        return
    length = _EXCERPT_SECONDS * heard["rate"]
    heard |= {name: heard[name][..., :length] for name in ("mixture", "truth", "estimate")}
    with atomically(path.with_suffix(".npz")) as scratch, scratch.open("wb") as file:
        np.savez(file, **heard)
    versions = {"torchsep": __version__, "python": platform.python_version()}
    record = {
        "format_version": FORMAT_VERSION,
        "config": asdict(spec),
        "versions": versions | {name: version(name) for name in _PEERS},
        "device": str(device),
    }
    with atomically(path) as scratch:
        scratch.write_text(json.dumps(record | found))
    journal.unlink(missing_ok=True)


def _simulated(spec: JobSpec, device: torch.device) -> tuple[dict[str, Any], dict[str, Any]]:
    method, scenes = spec.build().to(device), spec.scenes
    mixture = torch.from_numpy(scenes.mixture).to(device)
    filters = scenes.filters if spec.informed else None
    run = partial(method.forward, filters=filters, turns=scenes.turns if spec.guided else None)
    # A first call loads code; on a GPU or with a compiler, also for each new shape.
    if device.type != "cpu" or method.options.get("compile"):
        run(mixture).map(Tensor.cpu)
    elif method.name not in _warmed_up:
        _warmed_up.add(method.name)
        run(mixture[..., : scenes.rate // 10])
    started = time.perf_counter()
    result = run(mixture).map(Tensor.cpu)
    seconds = (time.perf_counter() - started) / spec.n_mixtures

    dry = spec.informed or method.options.get("dereverb")
    mic = method.options.get("ref_mic", 0)
    if not isinstance(mic, int):
        raise InputError(f"ref_mic is {mic}, but a sweep scores at one microphone; give its number")
    truth = torch.from_numpy(scenes.sources if dry else scenes.images[:, :, mic])
    if spec.image_scores:
        scores = evaluate_images(
            scenes.images, result.images, permute=not spec.informed, mixture=scenes.mixture
        )
    else:
        scores = evaluate(
            truth, result.sources, permute=not spec.informed, mixture=scenes.mixture[:, mic]
        )
    order = scores.permutation
    estimate = result.sources.take_along_dim(order.unsqueeze(-1), 1)
    columns = {name: getattr(scores, name, None) for name in SCORES} | {"snr": snr(truth, estimate)}
    columns |= {name: x.gather(1, order) for name, x in _findings(result).items()}
    if spec.perceptual:
        columns |= {x.__name__: x(truth, estimate, sample_rate=scenes.rate) for x in (pesq, stoi)}
    if spec.scene.mixing == "pan":
        columns["linear_snr"] = linear_snr(truth, mixture.cpu())
    rows = [
        {"mixture": item, "source": source, "seconds": round(seconds, 4)}
        | {name: round(x[item, source].item(), 4) for name, x in columns.items() if x is not None}
        for item, source in np.ndindex(*order.shape)
    ]
    record = {
        "rows": rows,
        "objective": None if result.objective is None else result.objective[0].tolist(),
        "directions": atom_directions(result.map(lambda x: x[0])),
        "atoms": None if result.dictionary is None else _some_atoms(result.dictionary[0]),
    }
    heard = {
        "mixture": scenes.mixture[0, 0],
        "truth": truth[0].numpy(),
        "estimate": estimate[0].numpy(),
    }
    return record, heard | {"rate": scenes.rate}


def _some_atoms(dictionary: Tensor) -> list[Any]:
    """A few of (atom, 2, sample), evenly spread over the first half, to be drawn."""
    shown = dictionary[:: max(1, len(dictionary) // (2 * _ATOMS_SHOWN))][:_ATOMS_SHOWN]
    return shown.double().round(decimals=4).tolist()


def _findings(result: Separation) -> dict[str, Tensor]:
    """What a method found out about each source, (mixture, source)."""
    found = {"pan": result.pans, "delay": result.delays}
    if (atoms := result.atoms) is not None:
        counts = atoms.source.new_zeros(result.sources.shape[:2])
        found["atoms"] = counts.scatter_add(1, atoms.source, (atoms.weight != 0).long())
    return {name: value for name, value in found.items() if value is not None}
