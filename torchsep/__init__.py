"""Multichannel audio source separation in PyTorch.

Names load on first use, so that the command line can answer before torch is imported.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchsep._exports import *  # noqa: F403

__version__ = "0.1.0"

_SUBPACKAGES = ("beamforming", "metrics", "operators", "shrinkage", "solvers")
# `from torchsep import hardware` asks here first, and must not load all that is above it.
_MODULES = (
    "algebra", "cli", "errors", "files", "hardware", "jobs", "methods", "migrations", "options",
    "pipeline", "plots", "registry",
)  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES or name in _MODULES:
        return import_module(f"torchsep.{name}")
    if name == "__all__" or not name.startswith("_"):
        exports = import_module("torchsep._exports")
        if name == "__all__" or name in exports.__all__:
            return getattr(exports, name)
    raise AttributeError(f"module 'torchsep' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__getattr__("__all__"), *_SUBPACKAGES, "__version__"])
