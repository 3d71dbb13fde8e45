# @package _global_
# Fine-tunes the speech and grouping networks of blind `auto`, through its spatial stages, on random
# scenes made of your own speech, noises and rooms. With init=null it trains them from the start.
defaults: [speech]

model: auto
init: shipped
out: runs/auto

steps: 1500
learning_rate: 0.001
save_every: 250
validate_every: 250
