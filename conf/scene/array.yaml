# A USB array on a table: a new room and seating for each mixture, in diffuse noise.
defaults: [default]
mixing: array
layout: circle
n_mics: 4
n_sources: 2
spacing: 0.065
distance: 1.1
rt60: 0.33
rate: 16000
seconds: 10
cut: true
noise: diffuse
snr_db: 15
blind: true
