"""The methods and their options, from a file, so that listing them need not wait for torch.

After changing a method, call `write`; a test says so if that is forgotten.
"""

import json
import sys
from collections.abc import Iterable
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from torchsep.errors import check_known
from torchsep.retired import RETIRED

FILE = Path(__file__).with_suffix(".json")


def describe() -> dict[str, Any]:
    """What the registry holds: each method's row, and the default and meaning of its options."""
    from torchsep.config import Config
    from torchsep.options import options_of
    from torchsep.registry import METHODS

    def options(method: type) -> dict[str, list[str]]:
        rows = dict(options_of(method))
        if rows.pop("config", None):
            rows |= {f"config.{key}": row for key, row in options_of(Config).items()}
        return {
            key: [json.dumps(row.default, default=str).strip('"'), row.description]
            for key, row in rows.items()
            if key != "sample_rate"
        }

    return {
        name: {
            "needs": method.needs,
            "underdetermined": method.underdetermined,
            "differentiable": method.differentiable,
            "summary": (method.__doc__ or "").partition("\n")[0],
            "options": options(method),
        }
        for name, method in METHODS.items()
    }


def methods(wanted: str | None = None) -> dict[str, Any]:
    """`describe`, from the file, unless the registry may have been added to."""
    stored: dict[str, Any] = json.loads(FILE.read_bytes())
    if wanted not in stored and entry_points(group="torchsep.methods"):
        from torchsep.registry import load_plugins

        load_plugins(wanted)
    return describe() if "torchsep.registry" in sys.modules else stored


def check(method: str, options: Iterable[str] = ()) -> None:
    """Refuse a method or an option that does not exist."""
    known = methods(method)
    check_known("a method", method, known)
    for option in options:
        if method == "auto" and option.removeprefix("config.") in RETIRED.keys() - {option}:
            continue
        check_known(f"an option of {method}", option, known[method]["options"] | {"sample_rate": 0})


def write() -> None:
    """Bring the file up to date."""
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in describe().items())
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
