"""What every stage is given."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchsep.algebra import power
from torchsep.beamforming import WPE
from torchsep.methods.blind.parts.steady import is_sustained, sounding
from torchsep.methods.blind.parts.view import View
from torchsep.methods.frames import gabor_frame
from torchsep.methods.refitting.model import Bands
from torchsep.operators import GaborFrame

_LEAST_WINDOWS = 16  # in a recording; with fewer, a model fits anything
_MAX_RANK = 6
_WINDOWS_FOR_A_RANK = 4
_WPE_MS = 64
_WPE_REGRESSORS = 36
# In noise, quiet frames say little about the room, and must not count the most.
_WPE_FLOOR = 0.2


@dataclass(frozen=True)
class Mixture:
    """Recordings with sound channels on one clock.

    Attributes:
        signal: (batch, mic, time), at about unit power.
        rate: Samples a second.
        seed: Of anything random.
        checkpoint: For every loop.
        compile: For the loops that fit a model.
        network: For the learned stage.
    """

    signal: Tensor
    rate: int
    seed: int = 1
    checkpoint: bool = False
    compile: bool = False
    network: Bands | None = None

    @property
    def loop(self) -> dict[str, Any]:
        """Options for `unroll`."""
        return {"checkpoint": self.checkpoint, "compile": self.compile}

    def frame(self, window_ms: float, overlap: float = 0.5) -> GaborFrame:
        """A frame with that window, or a shorter one if the recording is short."""
        longest = 1000 * self.signal.shape[-1] / self.rate / _LEAST_WINDOWS
        return gabor_frame(self.signal, self.rate, min(window_ms, longest), overlap)

    def sustained(self) -> Tensor:
        """(batch,): whether it holds notes, as music does and speech does not."""
        return is_sustained(self.frame(128)(self.signal))

    def view(self, window_ms: float, overlap: float, least_rank: int, hiss: float = 0) -> View:
        """The mixture through that frame, in as many channels as its frames can bear."""
        frame = self.frame(window_ms, overlap)
        bearable = frame.length // frame.size // _WINDOWS_FOR_A_RANK
        return View(self.signal, frame, max(least_rank, min(_MAX_RANK, bearable)), hiss)


def dereverberated(
    signals: Tensor, rate: int, n_iter: int = 2, dry: Tensor | None = None
) -> Tensor:
    """WPE of (..., mic, time). `dry`, (..., source, time), is a guess of what it will leave."""
    frame, n_mics = gabor_frame(signals, rate, _WPE_MS, 0.75), signals.shape[-2]
    taps = min(20, max(2, _WPE_REGRESSORS // max(n_mics, 3)), frame.n_frames // (8 * n_mics))
    if taps == 0:  # so few frames would predict one another by chance
        return signals
    powers = None if dry is None else power(frame(dry)).sum(-3, keepdim=True)
    z = frame(signals)
    return frame.adjoint(WPE(taps, 2, n_iter, _WPE_FLOOR)(z, powers) * sounding(z))
