# @package _global_
model: speaker
out: runs/speaker

steps: 6000
batch: 1                   # groups of 32 voices, each heard twice for 1.3 to 3.2 s
learning_rate: 0.003
decay: 0.7
save_every: 500
validate_every: 500
validation_speakers: 0.1
