# The two microphones of a phone, in such rooms.
defaults: [array]
layout: line
n_mics: 2
spacing: 0.14
