# Two sources at two close microphones.
defaults: [default]
n_sources: 2
rate: 16000
seconds: 8
spacing: 0.04
blind: true
