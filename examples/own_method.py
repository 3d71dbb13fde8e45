"""A method of one's own, which needs no install. From this folder:

torchsep sweep -m method=own_method:Loudest method.window_ms=32,64 dataset=TEST_SET
"""

from typing import Annotated

from torchsep.methods import Blind, about, with_options


@with_options
class Loudest(Blind):
    """Gives each time-frequency bin to the microphone at which it is loudest."""

    window_ms: Annotated[float, about("Of the STFT.", gt=1)] = 64

    def separate(self, batch):
        frame = self.frame(batch.mixture, self.window_ms)
        z = frame(batch.mixture)  # (batch, mic, frame, bin)
        levels = z.abs()[:, : self.n_sources]
        masks = levels == levels.amax(1, keepdim=True)  # (batch, source, frame, bin)
        return self.result(frame.adjoint(masks.unsqueeze(2) * z.unsqueeze(1)))
