# @package _global_
# Fine-tunes the networks of blind `auto`, on random scenes made of your
# own speech, noises and rooms. With init=null, all start at random.
defaults: [speech]

model: auto
init: shipped
out: runs/auto

steps: 375
batch: 1                   # scenes on each process; a GPU takes 32
replays: 2
rehearsals: 1
decay: 0.8
learning_rate: 0.002
save_every: 100
validate_every: 400
