# @package _global_
defaults:
  - override /scene: blind
n_mixtures: 4
image_scores: true
experiment:
  title: Feng and Kowalski, LCIVA
  studies:
    LCIVA by neighbourhood: >
      method=lciva method.band=0.02,0.1,0.78
      scene.kinds=[tonal,tonal],[tonal,voice],[tonal,drums],[speech,drums]
    Baselines: >
      method=c-palm,auxiva,mnmf,full-rank,binwise
      scene.kinds=[tonal,tonal],[tonal,voice],[tonal,drums],[speech,drums]
