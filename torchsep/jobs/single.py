"""One recording, from its files to its result folder."""

import time
from typing import Any

import torch

from torchsep.files import results
from torchsep.files.audio import load
from torchsep.files.filters import load_filters
from torchsep.files.paths import guard_outputs, make_folder
from torchsep.jobs.settings import Job, Settings
from torchsep.methods.base import Progress


@torch.inference_mode()
def run_job(
    job: Job, settings: Settings, device: torch.device, overwrite: bool, progress: Progress
) -> dict[str, Any]:
    """Separate and write; returns the content of result.json."""
    guard_outputs(results.result_files(job.out), job.mixture + job.filters, overwrite)
    mixture, rate = load(job.mixture)
    filters = load_filters(job.filters, rate, **settings.filter_options) if job.filters else None
    method = settings.build(rate, job.n_sources, None if filters is None else filters.shape[1])
    make_folder(job.out)
    started = time.perf_counter()
    result = method.to(device)(mixture.to(device), filters, progress=progress)
    names = results.write_audio(job.out, [result], rate, mixture.shape[-1], settings.images)
    return results.write_record(
        job.out,
        {
            "method": method.name,
            "options": method.options,
            "sample_rate": rate,
            "n_sources": len(result.sources),
            "files": names,
            "timing": {"seconds": time.perf_counter() - started, "device": str(device)},
        },
    )
