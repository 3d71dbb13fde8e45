"""What to separate, and how."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchsep.errors import InputError
from torchsep.methods.base import Separator
from torchsep.methods.registry import create_for


@dataclass(frozen=True)
class Job:
    """One recording, and the folder for its result."""

    mixture: tuple[Path, ...]
    filters: tuple[Path, ...]
    n_sources: int | None
    out: Path


@dataclass(frozen=True)
class Settings:
    """What all jobs of one command share.

    Attributes:
        method: Its name.
        options: For its constructor.
        filter_options: For `load_filters`.
        images: Whether to write images as well as sources.
    """

    method: str = "auto"
    options: dict[str, Any] = field(default_factory=dict)
    filter_options: dict[str, Any] = field(default_factory=dict)
    images: bool = False

    def build(self, rate: int, n_sources: int | None, n_filtered: int | None) -> Separator:
        """The method for a recording, whose filters are for `n_filtered` sources if it has any."""
        if "sample_rate" in self.options:
            raise InputError("sample_rate comes from the mixture's file; leave it out of --set")
        return create_for(self.method, n_sources, n_filtered, {"sample_rate": rate} | self.options)
