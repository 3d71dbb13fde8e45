# @package _global_
# The two microphones of a phone, in such rooms.
defaults: [array, _self_]
scene:
  layout: line
  n_mics: 2
  spacing: 0.14
