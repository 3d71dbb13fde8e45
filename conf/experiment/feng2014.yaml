# @package _global_
# At 11025 Hz, windows of 32 to 2048 samples last 2.9, 5.8, 11.6, 23, 46, 93 and 186 ms.
# Table 5 is each method's best row among these studies.
n_mixtures: 10
experiment:
  title: Feng and Kowalski (2014)
  studies:
    One frame, the Lasso: scene=default,music method=wideband-lasso method.window_ms=23,46,93
    Figures 1 and 2: >
      scene=default,music method=wideband-wgl method.window_ms=23,46,93
      method.neighbourhood=[3,1],[5,1]
    Tables 1 and 2: >
      scene=default,music method=hybrid-lasso
      method.transient_ms=2.9,23 method.tonal_ms=46,93,186
    Table 3: >
      method=hybrid-wgl method.mu=0.5 method.tonal_ms=46,23 method.neighbourhood=[3,1],[5,1]
    Table 4: >
      scene=music method=hybrid-wgl method.mu=0.5 method.preset=music,speech
      method.neighbourhood=[3,1],[5,1]
