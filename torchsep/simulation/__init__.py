"""Scenes with known sources: for sweeps, training, the demo and the benchmarks."""
