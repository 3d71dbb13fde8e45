# A panned studio mix, as in Gribonval (2002).
defaults: [default]
mixing: pan
n_sources: 3
kinds: [tonal, drums, tonal]
pans: [0.39, 0.79, 1.18]
gains: [1, 1, 2]
rate: 8000
seconds: 2.4
