# torchsep train corpus=FOLDER [key=value ...]
defaults:
  - _self_
  - model: unrolled        # or auto, learned-palm, speech or speaker, whose file overrides the rest

corpus: null               # any folder of speech, which is mixed in random rooms
pairs: null                # auto and speech: in its place, a manifest of mixtures and references
out: runs/unrolled         # checkpoint, log and weights; the same command resumes
init: null                 # weights to start from, or `shipped`, in place of random ones
init_high: null            # other weights for the high band, so that two runs can be joined
noises: null               # auto and speech: a folder of real noises, beside the synthesised ones
rooms: []                  # auto and speech: filter files of measured rooms, beside simulated ones
learns: [speech, grouping, refinement, judge]   # auto: the networks that are trained
replays: 0                 # auto and speech: recent examples of each pass in an update; 0 takes the step's own
rehearsals: 0              # auto and speech: further updates from replays that follow each step
replay_gib: 1              # auto and speech: memory on the device for each of the eight kinds of example
bfloat16: false            # convolve in that type, which is faster on hardware that has it
compile: false             # fuse the networks' kernels with torch.compile
workers: null              # processes that load examples; by default one, or beside a GPU the free cores
device: auto
seed: 1

steps: 4600
batch: 1                   # mixtures a step, on each process; they share their conditions
learning_rate: 0.007
decay: 0.5                 # the share of the steps over which the rate falls to zero
save_every: 100
validate_every: 1000
validation_speakers: 0.06  # the share held out
validation_mixtures: 24

# An iteration runs the network once for each window, and n_inner linear steps reuse each mask.
# `patch` bins share one vector of `width` channels, which passes `depth` convolutions.
network:
  low: {n_iter: 3, windows_ms: [32, 82, 48], n_inner: 3, width: 48, depth: 3, patch: 4}
  high: {n_iter: 4, windows_ms: [46], n_inner: 3, width: 32, depth: 2, patch: 8}
  speech: {width: 48, depth: 8, patch: 8}
  grouping: {width: 48, depth: 3}
  judge: {width: 64, depth: 2}
  refinement:
    band: {n_iter: 6, windows_ms: [40, 82], n_inner: 3, width: 48, depth: 3, patch: 4}
  speaker: {width: 112, depth: 3, size: 64}

variety:               # for unrolled and learned-palm
  # Values with their weights.
  rates: {8000: 70, 11025: 20, 16000: 9, 48000: 1}
  sources: {2: 3, 3: 20, 4: 64, 5: 8, 6: 5}
  mics: {2: 92, 3: 5, 4: 3}
  high_band: 0.12          # the share of mixtures that train the high band too
  seconds: 2.6
  high_band_seconds: 1.5
  rt60: [0.13, 0.6]        # seconds, log-uniform
  anechoic: 0.04           # the share of rooms
  spacing: [0.04, 1.4]     # metres, log-uniform
  level_db: 10             # the most by which a source is louder or quieter
  speed: 0.15              # speech is played up to this much faster or slower
  colour_db: 4             # spread of the random equalisers
  noisy: 0.3               # the share of mixtures
  snr_db: [5, 45]
  miscalibrated: 0.25      # the share of mixtures whose filters are given with errors
  filter_error_db: [18, 40]
  music: 0.15              # the share of mixtures with synthesised instruments
  arrays: 0.0              # the share of rooms with any seating around a line or a circle
  diffuse: 0.0             # in those, the share of noise that is diffuse and not white
  moved: 0.0               # in those, the share of mixtures whose sources moved after measuring
  moved_m: [0.004, 0.25]   # metres, log-uniform
  mic_gain_db: 0.0         # spread of the microphones' gains
  blind: 0.0               # the share of steps that start from a blind guess; learned-palm only
