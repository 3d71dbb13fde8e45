# A measured room: set scene.measured to a filter file with many positions.
defaults: [default]
measured: ???
rate: 16000
