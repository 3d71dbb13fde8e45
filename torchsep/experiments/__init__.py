"""Simulated scenes, training and plots: what sits on top of the engine."""
