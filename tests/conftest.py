import os
from pathlib import Path

import pytest
import torch

CUDA_TESTS = Path(__file__).with_name("cuda")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


def pytest_addoption(parser):
    parser.addoption("--device", default="cuda", help="where the tests marked cuda run")


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """The tests for a GPU need no plug-in. All others run on every core, with seeded examples."""
    if config.option.markexpr == "cuda":
        return
    from hypothesis import settings

    quick = {"derandomize": True, "max_examples": 25, "deadline": None, "database": None}
    settings.register_profile("quick", **quick)
    settings.load_profile("quick")
    if "PYTEST_XDIST_WORKER" not in os.environ and config.option.numprocesses is None:
        vars(config.option).update(numprocesses="auto", maxprocesses=4, dist="worksteal")


def pytest_ignore_collect(collection_path, config):
    """`-m cuda` imports no other test, since a GPU's host may lack their peers."""
    other = collection_path.is_file() and collection_path.parent != CUDA_TESTS
    return (config.option.markexpr == "cuda" and other) or None


def pytest_collection_modifyitems(items):
    """The longest test starts first, so that no worker is left alone with it at the end."""
    items.sort(key=lambda item: item.path.name != "test_devices.py")


@pytest.fixture
def device(request):
    chosen = torch.device(request.config.option.device)
    if chosen.type == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a CUDA GPU")
    return chosen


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
