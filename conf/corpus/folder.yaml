root: null     # any folder of audio; without one, the sources are synthesised
patterns: {}   # for each of scene.kinds, the paths below the root to draw from; by default all
