from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Segment:
    row: int
    spans: list[tuple[float, float]]
    voice: float
    embedding: Tensor
    signature: Tensor
    covariance: Tensor
    energies: Tensor


def link(*a):
    raise NotImplementedError
