"""Every method and route on a CUDA device that is pretended. `tests/cuda` has a real one."""

import json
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
        # A CPU leaves out silent rows, which rounds differently.
        assert seen["error"] < 5e-3, name
    for name, (_, stages) in routes().items():
        assert report["seen"][name]["stages"] == stages, name
    # The weights move at once, and constants are made on the device.
    assert max(report["seen"][name]["uploads"] for name in routes()) <= 50
    batches = report["batches"]
    assert batches["forward"] == 0
    for count in (2, "auto"):
        (alone, *_), (together, reads, kinds) = batches[f"one {count}"], batches[f"all {count}"]
        assert together <= 1.15 * alone
        assert (reads <= 12, kinds) == (True, 1)
    assert (report["lengths"][0] <= 2.3, report["lengths"][1] < 0.02) == (True, True)
    for bare, separated, setting in report["tf32"]:
        assert (bare > 1e-6, separated, setting) == (True, 0, "tf32")
