"""Scores of a separation against its references."""

from torchsep.metrics.perceptual import pesq, stoi
from torchsep.metrics.scores import LIMIT_DB, Scores, evaluate, evaluate_images, worst_quarter

__all__ = ["LIMIT_DB", "Scores", "evaluate", "evaluate_images", "pesq", "stoi", "worst_quarter"]
