# @package _global_
# submitit on this machine, to try a sweep before sending it to Slurm. All jobs start at once.
defaults:
  - override /hydra/launcher: submitit_local
