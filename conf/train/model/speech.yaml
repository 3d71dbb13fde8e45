# @package _global_
model: speech
out: runs/speech

steps: 9000
batch: 1                   # scenes of 3 to 11 s
learning_rate: 0.003
decay: 0.6
save_every: 500
validate_every: 500
validation_speakers: 0.04
