# @package _global_
n_mixtures: 10
experiment:
  title: Jafari and Plumbley (2008)
  studies:
    Tables 1 and 2: method=assd,ksvd scene=delay,echoic
