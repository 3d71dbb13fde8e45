"""Running the jobs that are still to do, through whichever Hydra launcher is configured."""

import threading
from collections.abc import Callable

from hydra._internal.callbacks import Callbacks
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode

from torchsep.experiments.configs import config_errors, key_of, quoted
from torchsep.experiments.sweeps.job import record_path, run_configured
from torchsep.experiments.sweeps.planning import Plan
from torchsep.files.paths import make_folder

_POLL_SECONDS = 0.5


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
        context = HydraContext(plan.loader, Callbacks(config))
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
