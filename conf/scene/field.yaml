# As really recorded: cut mid-sound, with noise and imperfect filters.
defaults: [default]
cut: true
snr_db: 30
filter_error_db: 25
