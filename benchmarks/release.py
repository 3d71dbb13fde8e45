"""An earlier release, to be run beside the checkout in processes of its own."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.harness import in_new_process

RELEASE, NOW = "d33feea", "Now"


@contextmanager
def both_versions() -> Iterator[tuple[Path, dict[str, str]]]:
    """A scratch folder, and the folder to import each version from."""
    checkout = Path(__file__).parents[1]
    with TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "torchsep"], cwd=checkout)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder), {NOW: str(checkout), RELEASE: folder}


def run_command(root: str, *arguments: object) -> tuple[float, float]:
    """The seconds and peak GiB of that version's command line."""
    code = f"import sys; sys.path.insert(0, {root!r}); from torchsep.cli import main\n"
    return in_new_process(f"{code}assert not main({list(map(str, arguments))})")[:2]
