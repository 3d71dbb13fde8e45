"""Where the first releases had the registry, which now stands above `auto`."""

from torchsep.jobs.calls import separate
from torchsep.registry import METHODS, create

__all__ = ["METHODS", "create", "separate"]
