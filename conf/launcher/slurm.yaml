# @package _global_
# A Slurm array; set hydra.launcher.partition, hydra.launcher.gpus_per_node and so on.
defaults:
  - override /hydra/launcher: submitit_slurm
