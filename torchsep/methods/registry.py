"""The released import path of `torchsep.registry`."""

from torchsep.jobs.calls import separate
from torchsep.registry import METHODS, create

__all__ = ["METHODS", "create", "separate"]
