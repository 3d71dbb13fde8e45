"""Every method and route on a CUDA device that is pretended. `tests/cuda` has a real one."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.methods.cases import CASES
from tests.pipeline.routes import routes


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="needs a build of torch with CUDA")
def test_all_stays_on_a_pretended_device_and_no_iteration_transfers():
    command = [sys.executable, "-m", "tests.on_pretend_cuda"]
    run = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    assert run.returncode == 0, run.stderr
    report = json.loads(run.stdout)
    assert report["refuses"]
    assert report["seen"].keys() >= CASES.keys() | routes().keys()
    for name, seen in report["seen"].items():
        assert (seen["stayed"], seen["transfers in loops"]) == (True, 0), name
        assert not seen["waits"] or "chunks" in name or name == "guide", name
        # A CPU leaves out silent rows, which rounds differently.
        assert seen["error"] < 5e-3, name
    for name, (_, stages) in routes().items():
        assert report["seen"][name]["stages"] == stages, name
    # The weights move at once, and constants are made on the device.
    assert max(report["seen"][name]["uploads"] for name in routes()) <= 50
    (first, uploads), (second, later_uploads) = report["budget"]
    # The second call finds its windows and its weights on the device.
    assert (second < first <= 11_000, later_uploads < uploads) == (True, True)
    batches = report["batches"]
    assert batches["forward"] == 0
    for count in (2, "auto"):
        (alone, *_), (together, reads, kinds) = batches[f"one {count}"], batches[f"all {count}"]
        assert together <= 1.15 * alone
        assert (reads <= 12, kinds) == (True, 1)
    assert (report["lengths"][0] <= 2.3, report["lengths"][1] < 0.02) == (True, True)
    for bare, separated, setting in report["tf32"]:
        assert (bare > 1e-6, separated, setting) == (True, 0, "tf32")


_BARE = """
import sys
for name in sys.argv[1].split():
    sys.modules[name] = None
import pytest, runpy
assert pytest.main(["-m", "cuda", "--device=cpu", "-q", "-k", "duet or beamformers"]) == 0
sys.argv[1:] = "gpu-parity", "gpu-throughput", "--device=cpu", "--method=wideband-lasso"
runpy.run_module("benchmarks", run_name="__main__")
"""


def test_the_tests_and_the_benchmark_for_a_gpu_need_no_peer():
    absent = (
        "ssspy pylops nara_wpe mir_eval meeteval jiwer lhotse sklearn hypothesis xdist torchaudio"
    )
    bare = {k: x for k, x in os.environ.items() if not k.startswith("PYTEST")}
    bare["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    command = [sys.executable, "-c", _BARE, absent]
    run = subprocess.run(
        command, capture_output=True, text=True, cwd=Path(__file__).parents[1], env=bare
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert "5 passed" in run.stdout
    assert run.stdout.count("| `wideband-lasso` |") == 3
