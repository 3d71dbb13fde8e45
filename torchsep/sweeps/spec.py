"""What a job of a sweep is: its settings, its mixtures, and a digest of both."""

import hashlib
import json
import os
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from torchsep.configs import as_object
from torchsep.errors import InputError
from torchsep.files.datasets import read_dataset, refuse_mixtures
from torchsep.files.manifest import Row
from torchsep.files.paths import existing_files
from torchsep.methods.base import Separator
from torchsep.methods.informed.narrowband import Narrowband
from torchsep.methods.learning import LearnableSeparator
from torchsep.metrics.perceptual import check_installed
from torchsep.migrations import NEUTRAL, UNNAMED
from torchsep.registry import create_for, method_class, source_of
from torchsep.simulation.corpus import Corpus
from torchsep.simulation.scenes import Scenes, SceneSpec, build_scenes

_SCENES, _MAX_SCENES = 4, 10_000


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
    dataset: str | None = None

    @classmethod
    def of(cls, config: DictConfig) -> "JobSpec":
        """The job's part of a composed configuration."""
        own = OmegaConf.masked_copy(config, list(cls.__dataclass_fields__))
        if own.dataset is not None:
            if own.corpus.root is not None:
                raise InputError("a dataset has its own mixtures; leave out that, or corpus.root")
            own.dataset = str(Path(str(own.dataset)).expanduser().absolute())
            size = len(_items(own.dataset, False))
            own.n_mixtures = size if own.n_mixtures is None else own.n_mixtures
        own.n_mixtures = _SCENES if own.n_mixtures is None else own.n_mixtures
        spec = as_object(own, cls)
        if (target := spec.method.pop("_target_", None)) is not None:
            spec.method["name"] = target
        if "name" not in spec.method:
            raise InputError("the method's file needs a _target_, such as mymodule.Mine")
        return spec if own.dataset is None else replace(spec, n_mixtures=min(spec.n_mixtures, size))

    @property
    def title(self) -> str:
        """What tables call its method."""
        return method_class(self.method["name"]).name

    @property
    def options(self) -> dict[str, Any]:
        """For its method's constructor."""
        return {key: value for key, value in self.method.items() if key != "name"}

    @property
    def items(self) -> list[Row]:
        """Those of its dataset."""
        dry = bool(self.method.get("dereverb"))
        return [] if self.dataset is None else _items(self.dataset, dry)[: self.n_mixtures]

    @property
    def scenes(self) -> Scenes:
        """Those that are simulated, if it has no dataset."""
        return _scenes(self.scenes_key)

    @property
    def informed(self) -> bool:
        """Whether the method is given the filters."""
        needs = method_class(self.method["name"]).needs
        withheld = self.blind or self.scene.blind or self.dataset is not None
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
        if self.dataset is not None:
            return json.dumps([self.dataset, self.n_mixtures])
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

    @property
    def earlier_identities(self) -> set[str]:
        """What earlier releases called it, if they could run it."""
        new = self.dataset is not None or source_of(self.method["name"]) is not None
        return set() if new else {self.first_identity, self._digest(self.behaviour)}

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
        files = [path for corpus in corpora.values() for path in corpus.files]
        settings = asdict(self) | {"method": method}
        settings = _without(settings, {"perceptual": False, "dataset": None})
        settings["scene"]["blind"] &= self.method["name"] == "auto" and not self.blind
        settings["scene"] = _without(settings["scene"], NEUTRAL["scene"])
        digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
        digest.update(repr([(path.name, path.stat().st_size) for path in files]).encode())
        for row in self.items:
            own = *row.mixture, *row.references, *row.filters, *filter(None, [row.turns])
            digest.update(repr([row, [_stamp(path) for path in own]]).encode(errors="replace"))
        code = source_of(self.method["name"])
        for path in filter(None, [self.scene.measured, self.method.get("weights"), code]):
            digest.update(existing_files("sweep", path)[0].read_bytes())
        return digest.hexdigest()[:16]

    def build(self) -> Separator:
        """The method, or an `InputError` for any setting that cannot work."""
        self.scene.check()
        if self.perceptual:
            check_installed()
        if not 1 <= self.n_mixtures <= max(_MAX_SCENES, len(self.items)) or self.seed < 0:
            raise InputError(
                f"n_mixtures is {self.n_mixtures} and seed is {self.seed}; use 1 to 10000 "
                "mixtures, and a seed from 0"
            )
        count = None if self.informed or self.dataset else self.scene.n_sources
        options = {"sample_rate": self.scene.rate} | self.options
        return create_for(self.method["name"], count, None, options)


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if os.path.isfile(path) else None  # noqa: PTH113


def _without(settings: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    return {key: x for key, x in settings.items() if (key, x) not in values.items()}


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


@lru_cache(16)
def _scan(root: Path, pattern: str) -> Corpus:
    corpus = Corpus.scan(root, pattern)
    refuse_mixtures(corpus.files, "corpus.root", "dataset")
    return corpus


@lru_cache(8)
def _items(dataset: str, dry: bool) -> list[Row]:
    return read_dataset(Path(dataset), dry)


def forget_corpora() -> None:
    """Make the next job read the folders again."""
    _scan.cache_clear()
    _scenes.cache_clear()
    _items.cache_clear()
