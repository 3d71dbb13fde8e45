"""Hydra sweeps: plan the jobs, run them through a launcher, and report."""
