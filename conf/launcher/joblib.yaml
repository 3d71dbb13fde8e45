# @package _global_
# One process for each core; hydra.launcher.n_jobs=N sets another number.
defaults:
  - override /hydra/launcher: joblib
