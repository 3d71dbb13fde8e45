# torchsep sweep [--multirun] [key=value ...]
defaults:
  - _self_
  - method: auto       # any of `torchsep methods`; its options are method.*
  - scene: default
  - corpus: folder
  - launcher: serial
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

dataset: null          # a test set, in place of simulated scenes
n_mixtures: null       # by default 4 scenes, which are one batch, or all of a dataset
seed: 0
blind: false           # withhold the filters from auto
image_scores: false    # score the images at all microphones, which adds the ISR
perceptual: false      # add PESQ and STOI, which need the extra of that name
device: auto           # or a list, such as [cuda:0,cuda:2]; parallel jobs take one each
out: null              # by default a folder under sweeps/ that the same command finds again
quick: false           # two short mixtures, five iterations, and two jobs of each study

experiment:
  title: torchsep sweep
  studies: null        # a title for each, with the overrides that it sweeps over

hydra:
  output_subdir: null
  job: {chdir: false}
  sweep:
    dir: ${out}/launcher
    subdir: .
