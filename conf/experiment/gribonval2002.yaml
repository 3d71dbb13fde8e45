# @package _global_
defaults:
  - override /scene: pan
n_mixtures: 10
experiment:
  title: Gribonval (2002)
  studies:
    # Without `project`, a source is the paper's plain sum of its atoms.
    Table 1: >
      method=stereo-mp method.max_delay=0 method.history=true method.mode=exact,fast
      method.project=false,true
