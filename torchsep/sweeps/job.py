"""One job of a sweep: one method on one batch of scenes, scored and saved."""

import hashlib
import json
import platform
import time
import warnings
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from torchsep import __version__
from torchsep.configs import as_object
from torchsep.errors import InputError, SeparationWarning
from torchsep.files.paths import atomically, existing_files
from torchsep.methods.base import Separator
from torchsep.methods.informed.narrowband import Narrowband
from torchsep.methods.learning import LearnableSeparator
from torchsep.methods.result import Separation
from torchsep.metrics import evaluate, evaluate_images, pesq, stoi
from torchsep.metrics.perceptual import check_installed
from torchsep.metrics.scores import linear_snr, snr
from torchsep.migrations import NEUTRAL, UNNAMED, job_as_it_ran
from torchsep.plots import atom_directions
from torchsep.registry import create_for, method_class
from torchsep.simulation.corpus import Corpus
from torchsep.simulation.scenes import Scenes, SceneSpec, build_scenes
from torchsep.sweeps.devices import own_device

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


@dataclass
class CorpusSpec:
    """Where the sources come from; conf/corpus/folder.yaml explains each field."""

    root: str | None
    patterns: dict[str, str]


@dataclass
class JobSpec:
    """All that decides a job's scores; conf/sweep.yaml explains each field."""

    method: dict[str, Any]
    scene: SceneSpec
    corpus: CorpusSpec
    n_mixtures: int
    seed: int
    blind: bool
    image_scores: bool
    perceptual: bool = False

    @classmethod
    def of(cls, config: DictConfig) -> "JobSpec":
        """The job's part of a composed configuration."""
        return as_object(OmegaConf.masked_copy(config, list(cls.__dataclass_fields__)), cls)

    @property
    def informed(self) -> bool:
        """Whether the method is given the filters."""
        needs = method_class(self.method["name"]).needs
        withheld = self.blind or self.scene.blind
        return needs == "filters" or (needs.startswith("filters, or") and not withheld)

    @property
    def guided(self) -> bool:
        """Whether it is given the turns, as it cannot do without."""
        return method_class(self.method["name"]).needs.startswith("turns")

    @property
    def given(self) -> str:
        """What the method is given besides the mixture, for a table."""
        return "filters" if self.informed else "turns" if self.guided else "source count"

    @cached_property
    def scenes_key(self) -> str:
        """Equal for jobs that see the same mixtures."""
        fields = asdict(self)
        return json.dumps([fields[name] for name in ("scene", "corpus", "n_mixtures", "seed")])

    @cached_property
    def behaviour(self) -> dict[str, Any]:
        """The method's settings as they will run, without those that are `NEUTRAL`."""
        layer, scene = self.build(), self.scene
        shape = torch.empty(scene.n_mics, scene.n_sources, 0) if self.informed else None
        used = layer.options_used(shape)
        settings = {key: used.get(key) if x is None else x for key, x in self.method.items()}
        settings.pop("config", None)
        if used.get("config"):
            settings["config"] = used["config"]
        if self.informed:
            settings.pop("keep", None)
        if isinstance(layer, LearnableSeparator) and layer.weights is None:
            settings.pop("weights", None)
        if "fitted" in settings:  # the solver says it
            settings["fitted"] = False
        if settings.get("whiten") is False and isinstance(layer, Narrowband):
            del settings["ridge"]
        return _without(settings, NEUTRAL.get(layer.name, {}))

    @cached_property
    def identity(self) -> str:
        """A digest of all that shapes the result: settings, and the files that they name."""
        return self._digest(self.behaviour | {"identity": 2})

    @cached_property
    def first_identity(self) -> str:
        """What the first two releases called it, which some different jobs share."""
        name = self.method["name"]
        settings = {
            k: method_class(name).unstated.get(k) if x is None else x
            for k, x in self.method.items()
        }
        settings = settings | {"config": self.behaviour.get("config")}
        settings.pop("keep", None)
        if "weights" not in self.behaviour:
            settings.pop("weights", None)
        own = UNNAMED if name.startswith(("narrowband-", "wideband-lasso")) else {}
        return self._digest(_without(settings, NEUTRAL.get(name, {}) | own | {"config": None}))

    def _digest(self, method: dict[str, Any]) -> str:
        corpora = _corpora(self.corpus, self.scene) or {}
        if self.scene.noises is not None:
            corpora = corpora | {"noises": _scan(Path(self.scene.noises).expanduser(), "*")}
        files = [path for c in corpora.values() for paths in c.speakers.values() for path in paths]
        settings = asdict(self) | {"method": method}
        settings = _without(settings, {"perceptual": False})
        settings["scene"]["blind"] &= self.method["name"] == "auto" and not self.blind
        settings["scene"] = _without(settings["scene"], NEUTRAL["scene"])
        digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
        digest.update(repr([(path.name, path.stat().st_size) for path in files]).encode())
        for path in filter(None, [self.scene.measured, self.method.get("weights")]):
            digest.update(existing_files("sweep", path)[0].read_bytes())
        return digest.hexdigest()[:16]

    def build(self) -> Separator:
        """The method, or an `InputError` for any setting that cannot work."""
        self.scene.check()
        if self.perceptual:
            check_installed()
        if not 1 <= self.n_mixtures <= 10_000 or self.seed < 0:
            raise InputError(
                f"n_mixtures is {self.n_mixtures} and seed is {self.seed}; use 1 to 10000 "
                "mixtures, and a seed from 0"
            )
        name = self.method["name"]
        options = {key: value for key, value in self.method.items() if key != "name"}
        count = None if self.informed else self.scene.n_sources
        return create_for(name, count, None, {"sample_rate": self.scene.rate} | options)


def _without(settings: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    return {key: x for key, x in settings.items() if (key, x) not in values.items()}


def record_path(out: Path, spec: JobSpec) -> Path:
    """Where a finished job's rows are. Its audio, or why it failed, lies beside it.

    A file under an earlier name counts if what its own settings ran is what this job runs.
    """
    for name in {spec.first_identity, spec._digest(spec.behaviour)}:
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
    try:
        with warnings.catch_warnings(), own_device(config.device, path.parent) as device:
            warnings.simplefilter("ignore", SeparationWarning)
            record, audio = _measure(spec, device)
    except Exception as error:
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        with atomically(path.with_suffix(".failed")) as scratch:
            scratch.write_text(cause, "utf-8", "backslashreplace")
        return
    with atomically(path.with_suffix(".npz")) as scratch, scratch.open("wb") as file:
        np.savez(file, **audio)
    with atomically(path) as scratch:
        scratch.write_text(json.dumps(record))


@torch.inference_mode()
def _measure(spec: JobSpec, device: torch.device) -> tuple[dict[str, Any], dict[str, Any]]:
    method, scenes = spec.build().to(device), _scenes(spec.scenes_key)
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
    versions = {"torchsep": __version__, "python": platform.python_version()}
    record = {
        "format_version": FORMAT_VERSION,
        "config": asdict(spec),
        "versions": versions | {name: version(name) for name in _PEERS},
        "device": str(device),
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
    return record, {name: x[..., : _EXCERPT_SECONDS * scenes.rate] for name, x in heard.items()}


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


@lru_cache(8)
def _scenes(key: str) -> Scenes:
    scene, corpus, count, seed = json.loads(key)
    spec = SceneSpec(**scene)
    return build_scenes(spec, count, seed, _corpora(CorpusSpec(**corpus), spec))


def _corpora(corpus: CorpusSpec, scene: SceneSpec) -> dict[str, Corpus] | None:
    if corpus.root is None:
        return None
    root = Path(corpus.root).expanduser()
    return {kind: _scan(root, corpus.patterns.get(kind, "*")) for kind in scene.kinds}


_scan = lru_cache(16)(Corpus.scan)


def forget_corpora() -> None:
    """Make the next job read the folders again."""
    _scan.cache_clear()
    _scenes.cache_clear()
