"""From Hydra overrides to a checked list of jobs, and running those that are still to do."""

import hashlib
import re
import threading
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from itertools import islice, product
from math import prod
from pathlib import Path
from typing import Any, cast

from hydra import initialize_config_dir
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.experimental.callback import Callback
from hydra.plugins.search_path_plugin import SearchPathPlugin
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig

from torchsep import hardware
from torchsep.config import Config
from torchsep.configs import CONF, config_errors, key_of, quote_paths, quoted
from torchsep.errors import InputError, check_known
from torchsep.files.paths import make_folder
from torchsep.options import options_of
from torchsep.registry import METHODS, load_plugins, located, method_class
from torchsep.simulation.scenes import SceneSpec
from torchsep.sweeps.devices import device_names
from torchsep.sweeps.job import record_path, run_configured
from torchsep.sweeps.spec import JobSpec, forget_corpora

MAX_JOBS = 5000

_PATH_KEYS = ("out", "dataset", "corpus.root", "scene.measured", "scene.noises", "method.weights")
_SWEEP_KEYS = ("experiment", "launcher", "hydra", "out", "quick", "device")
_TOP_KEYS = (*JobSpec.__dataclass_fields__, *_SWEEP_KEYS)
_SIMULATED = re.compile(r"scene(\.|$)")
_SET_BY_THE_SCENE = ("sample_rate", "n_sources")
_QUICK = ["n_mixtures=2", "scene.seconds=0.4"]
_QUICK_ITERATIONS = 5
_QUICK_JOBS_PER_STUDY = 2

_POLL_SECONDS = 0.5

_user_folder: ContextVar[Path | None] = ContextVar("config_dir", default=None)


class _UserFolder(SearchPathPlugin):
    """Puts `--config-dir` ahead of conf/, which `hydra.searchpath` cannot do."""

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if (folder := _user_folder.get()) is not None:
            search_path.prepend("user", f"file://{folder.resolve()}", SearchPathQuery("main"))


@dataclass(frozen=True)
class PlannedJob:
    """A job, with its overrides and the value that it gives to each key that its study varies."""

    study: str
    values: dict[str, str]
    overrides: list[str]
    spec: JobSpec


@dataclass(frozen=True)
class Plan:
    """A sweep. `shared` are the overrides that concern it as a whole, and `config` has them."""

    title: str
    out: Path
    jobs: list[PlannedJob]
    shared: list[str]
    config: DictConfig
    loader: ConfigLoader


def plan_sweep(arguments: Sequence[str], multirun: bool, config_dir: Path | None = None) -> Plan:
    """Expand and check every job, so that a mistake shows before any work."""
    _register_groups(arguments)
    forget_corpora()
    _user_folder.set(config_dir)
    Plugins.instance().register(_UserFolder)
    with initialize_config_dir(str(CONF), version_base="1.3"):
        loader = GlobalHydra.instance().config_loader()
    _user_folder.set(None)
    arguments = quote_paths(arguments, _PATH_KEYS)
    arguments = [re.sub(r"^device=(\w.*,.*)", r"device=[\1]", x) for x in arguments]
    shared = [a for a in arguments if key_of(a).replace("/", ".").split(".")[0] in _SWEEP_KEYS]
    own = [argument for argument in arguments if argument not in shared]

    with config_errors():
        if len(_expand(shared, loader)) > 1:
            raise InputError(f"give one value each for {', '.join(_SWEEP_KEYS)}; quote any comma")
        config = loader.load_configuration("sweep", shared, RunMode.MULTIRUN)
        if not (names := device_names(config.device)):
            raise InputError("device is an empty list; name one, or leave it out")
        for device in names if "launcher" not in " ".join(shared) else ():
            hardware.pick_device(device)
        if not (multirun or config.experiment.studies) and len(_expand(own, loader)) > 1:
            raise InputError("an override has several values; add --multirun to sweep over them")
        jobs = []
        for study, grid in (config.experiment.studies or {config.experiment.title: ""}).items():
            layers = grid.split() if isinstance(grid, str) else list(grid)
            runs = _expand(_last_wins(layers + _QUICK * config.quick + own), loader)
            runs = runs[:_QUICK_JOBS_PER_STUDY] if config.quick else runs
            for overrides, values in zip(runs, _varied(runs), strict=True):
                composed = loader.load_configuration("sweep", shared + overrides, RunMode.RUN)
                for key in composed:
                    check_known("a key of the sweep", str(key), dict.fromkeys(_TOP_KEYS))
                if config.quick and "n_iter" in composed.method:
                    composed.method.n_iter = _QUICK_ITERATIONS
                    overrides = _last_wins([*overrides, f"method.n_iter={_QUICK_ITERATIONS}"])
                if "_target_" in composed.method:  # a worker may have another working folder
                    folders = [] if config_dir is None else [config_dir / "method", config_dir]
                    composed.method._target_ = target = located(composed.method._target_, folders)
                    overrides = _last_wins([*overrides, f"method._target_={quoted(target)}"])
                if composed.dataset is not None and any(map(_SIMULATED.match, map(key_of, own))):
                    raise InputError("a dataset has its own mixtures; leave out that, or scene")
                jobs.append(PlannedJob(str(study), values, overrides, JobSpec.of(composed)))
                jobs[-1].spec.build()
    digest = hashlib.sha256("".join(job.spec.first_identity for job in jobs).encode()).hexdigest()
    name = config.hydra.runtime.choices.get("experiment") or "sweep"
    out = Path(config.out or f"sweeps/{name}-{digest[:6]}").expanduser()
    return Plan(config.experiment.title, out, jobs, shared, config, loader)


def _register_groups(arguments: Sequence[str]) -> None:
    """Methods and the scene take their defaults from the code, so conf/ repeats none."""
    store = ConfigStore.instance()
    store.store("default", SceneSpec, group="scene")
    load_plugins()
    for name, method in METHODS.items():
        store.store(name, {"name": name} | _defaults(method), group="method")
    chosen = (x.partition("=")[2] for x in arguments if key_of(x) == "method")
    for name in (x for names in chosen for x in names.split(",") if ":" in x):
        store.store(name, {"_target_": name} | _defaults(method_class(name)), group="method")


def _defaults(method: type) -> dict[str, Any]:
    options = {k: x.default for k, x in options_of(method).items() if k not in _SET_BY_THE_SCENE}
    options = {k: asdict(x) if isinstance(x, Config) else x for k, x in options.items()}
    return options | ({"ref_mic": 0} if "ref_mic" in options else {})  # rows are scored at one


def _last_wins(overrides: list[str]) -> list[str]:
    return list({key_of(override): override for override in overrides}.values())


def _expand(overrides: list[str], loader: ConfigLoader) -> list[list[str]]:
    """Each combination of their values."""
    choices = []
    for x in OverridesParser.create(loader).parse_overrides(overrides):
        values = (
            x.sweep_string_iterator() if x.is_sweep_override() else [x.get_value_element_as_str()]
        )
        choices.append([f"{x.get_key_element()}={value}" for value in islice(values, MAX_JOBS + 1)])
    if prod(map(len, choices)) > MAX_JOBS:
        raise InputError(f"the sweep has over {MAX_JOBS} jobs; split it")
    return [list(run) for run in product(*choices)]


def _varied(runs: list[list[str]]) -> list[dict[str, str]]:
    """Each run's values of the keys that differ between the runs."""
    settings = [{key_of(x): x.partition("=")[2].strip("'\"") for x in run} for run in runs]
    keys = [key for key in settings[0] if len({setting[key] for setting in settings}) > 1]
    return [{key: setting[key] for key in keys} for setting in settings]


def launch(plan: Plan, progress: Callable[[float], None]) -> int:
    """Run every job that has no record yet, and return how many those were."""
    make_folder(plan.out / "jobs")
    paths = {record_path(plan.out, job.spec): job for job in plan.jobs}
    missing = {path: job for path, job in paths.items() if not path.exists()}
    if not missing:
        return 0
    for path in missing:
        path.with_suffix(".failed").unlink(missing_ok=True)

    shared = [override for override in plan.shared if key_of(override) != "out"]
    shared.append(f"out={quoted(str(plan.out.resolve()))}")
    for_jobs = [override for override in shared if not key_of(override).startswith("hydra")]
    with config_errors():
        config = plan.loader.load_configuration("sweep", shared, RunMode.MULTIRUN)
        HydraConfig.instance().set_config(config)
        context = HydraContext(plan.loader, cast("Any", Callback()))  # it does nothing
        launcher = Plugins.instance().instantiate_launcher(context, run_configured, config)

    # Jobs may run on other machines, so their files are the only sign of progress.
    finished = threading.Event()

    def watch() -> None:
        while not finished.wait(_POLL_SECONDS):
            ended = (path.exists() or path.with_suffix(".failed").exists() for path in missing)
            progress(sum(ended) / len(missing))

    threading.Thread(target=watch, daemon=True).start()
    try:
        returns = launcher.launch([for_jobs + job.overrides for job in missing.values()], 0)
    finally:
        finished.set()
    for job_return in returns:
        _ = job_return.return_value  # raises if a job could not even write down its failure
    return len(missing)
