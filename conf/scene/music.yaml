# A voice, drums and two instruments.
defaults: [default]
kinds: [voice, drums, tonal, tonal]
