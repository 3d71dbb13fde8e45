# @package _global_
# Two sources at two close microphones.
defaults: [default@scene, _self_]
blind: true
scene:
  n_sources: 2
  rate: 16000
  seconds: 8
  spacing: 0.04
