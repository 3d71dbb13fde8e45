"""Scores of a separation against its references, in dB."""

from torchsep.metrics.scores import LIMIT_DB, Scores, evaluate, evaluate_images

__all__ = ["LIMIT_DB", "Scores", "evaluate", "evaluate_images"]
