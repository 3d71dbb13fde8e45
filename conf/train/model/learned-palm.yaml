# @package _global_
model: learned-palm
out: runs/learned-palm

steps: 1500
batch: 2
learning_rate: 0.004
decay: 0.6
save_every: 50
validate_every: 500

# An iteration is a round: the filters are refitted, in the last of the windows, between two.
network:
  low: {n_iter: 6, windows_ms: [40, 82]}
  high: {n_iter: 5, windows_ms: [46]}

variety:
  rates: {8000: 12, 11025: 8, 16000: 80, 48000: 0}
  sources: {2: 14, 3: 46, 4: 30, 5: 6, 6: 4}
  mics: {2: 72, 3: 7, 4: 11, 6: 4, 7: 3, 8: 3}
  high_band: 0.5           # here a step trains one band or the other
  seconds: 5.5
  high_band_seconds: 5.5
  rt60: [0.16, 0.6]
  spacing: [0.03, 0.8]
  level_db: 7
  colour_db: 3
  noisy: 0.75
  snr_db: [8, 36]
  miscalibrated: 0.2
  music: 0.12
  arrays: 1.0
  diffuse: 0.75
  moved: 0.75
  mic_gain_db: 1.5
  blind: 0.42
