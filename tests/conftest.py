import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


def pytest_collection_modifyitems(items):
    """The longest test starts first, so that no worker is left alone with it at the end."""
    items.sort(key=lambda item: item.path.name != "test_devices.py")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA GPU")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(1)


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("TORCHSEP_DATA"):
        pytest.skip("needs real audio: set TORCHSEP_DATA (see docs/benchmarks.md)")
    return Path(os.environ["TORCHSEP_DATA"]).resolve()


@pytest.fixture
def cli(capsys):
    """Run the command line in this process: returns the status, stdout and stderr."""
    from torchsep.cli import main

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def graphs(monkeypatch):
    """The graphs that reach the compiler, which then run uncompiled. A break is an error."""
    from torchsep.solvers import loop

    seen = []
    whole = torch.compile(
        loop._call, fullgraph=True, dynamic=False, backend=lambda x, _: seen.append(x) or x
    )
    monkeypatch.setattr(loop, "compiled", lambda: whole)
    torch.compiler.reset()
    with torch._dynamo.config.patch(recompile_limit=256):
        yield seen
