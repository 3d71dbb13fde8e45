"""Linear filters that adapt to a recording's Gabor coefficients, (..., mic, frame, bin)."""

from torchsep.beamforming.mvdr import MVDR
from torchsep.beamforming.wpe import WPE

__all__ = ["MVDR", "WPE"]
