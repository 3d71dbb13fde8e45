# Two voices told apart by delay alone, as in Jafari and Plumbley.
defaults: [default]
mixing: delay
n_sources: 2
delays: [9, -11]
rate: 16000
seconds: 5
