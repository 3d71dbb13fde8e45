# @package _global_
# At 11025 Hz, windows of 32 to 2048 samples last 2.9, 5.8, 11.6, 23, 46, 93 and 186 ms.
n_mixtures: 10
experiment:
  title: Feng and Kowalski (2014)
  studies:
    Figures 1 and 2: >
      scene=default,music method=wideband-wgl method.window_ms=23,46,93
      method.neighbourhood=[1,1],[3,1],[5,1],[9,1]
    Tables 1 and 2: >
      scene=default,music method=hybrid-lasso
      method.transient_ms=2.9,5.8,11.6,23 method.tonal_ms=23,46,93,186
    Table 3: >
      method=hybrid-wgl method.mu=0.5 method.tonal_ms=46,23
      method.transient_neighbourhood=[1,1],[1,3],[1,5],[1,9]
      method.neighbourhood=[1,1],[3,1],[5,1],[9,1]
    Table 4: >
      scene=music method=hybrid-wgl method.mu=0.5 method.preset=music,speech
      method.transient_neighbourhood=[1,1],[1,3],[1,5],[1,9]
      method.neighbourhood=[1,1],[3,1],[5,1],[9,1]
    Table 5, speech: method=wideband-lasso,hybrid-lasso,wideband-wgl,hybrid-wgl
    Table 5, music, one frame: scene=music method.window_ms=93 method=wideband-lasso,wideband-wgl
    Table 5, music, two frames: scene=music method.preset=music method=hybrid-lasso,hybrid-wgl
