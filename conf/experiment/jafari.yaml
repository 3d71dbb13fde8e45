# @package _global_
n_mixtures: 5
experiment:
  title: Jafari and Plumbley
  studies:
    Table 1: method=assd,ksvd scene=delay,echoic
