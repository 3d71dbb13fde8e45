# @package _global_
# Fine-tunes the networks of blind `auto`, through its spatial stages, on random scenes made of your
# own speech, noises and rooms. With init=null, the speech and grouping networks start at random.
defaults: [speech]

model: auto
init: shipped
out: runs/auto

steps: 375
batch: 1                   # scenes on each process; the shipped weights were trained by two
refined: 0.3
replays: 6
rehearsals: 3
decay: 0.8
learning_rate: 0.002
save_every: 100
validate_every: 400
