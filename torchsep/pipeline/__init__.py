"""The model of `auto`, and the names for those who configure it or write a stage."""

from torchsep.config import Config
from torchsep.pipeline.classical import FastMNMF, WienerPostFilter
from torchsep.pipeline.model import RoomSeparator
from torchsep.pipeline.state import State

__all__ = ["Config", "FastMNMF", "RoomSeparator", "State", "WienerPostFilter"]
