# Two voices at about those delays, in a room.
defaults: [default]
n_sources: 2
rt60: 0.16
spacing: 0.35
rate: 16000
seconds: 5
