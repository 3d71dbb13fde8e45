# @package _global_
# The paper's setting: 14.7 kHz, windows of 1024 samples that overlap by 75%, kernels of 6 frames.
defaults:
  - override /scene: blind
scene:
  rate: 14700
n_mixtures: 10
image_scores: true
experiment:
  title: Feng and Kowalski (2019)
  studies:
    LCIVA by neighbourhood: >
      method=lciva method.window_ms=69.7 method.n_lags=6
      method.start_window_ms=69.7 method.band=0.02,0.1,0.78
      scene.kinds=[tonal,tonal],[tonal,voice],[tonal,drums],[speech,drums]
    C-PALM: >
      method=c-palm method.window_ms=69.7 method.n_lags=6
      method.start_window_ms=69.7
      scene.kinds=[tonal,tonal],[tonal,voice],[tonal,drums],[speech,drums]
    # Its λ gives "a sparsity level of 2%", which may be the share kept or the share dropped.
    The paper's rule for lambda: >
      method=lciva,c-palm method.window_ms=69.7 method.n_lags=6 method.start_window_ms=69.7
      scene.kinds=[tonal,drums],[speech,drums] method.sparsity=0.02,0.98
    # ILRMA is where the sparse methods start.
    The start alone, and the baselines: >
      method=ilrma,auxiva,full-rank,binwise method.window_ms=69.7 method.overlap=0.75
      scene.kinds=[tonal,tonal],[tonal,voice],[tonal,drums],[speech,drums]
    MNMF: >
      method=mnmf method.n_bases=16 method.window_ms=69.7 method.overlap=0.75
      scene.kinds=[tonal,tonal],[tonal,voice],[tonal,drums],[speech,drums]
