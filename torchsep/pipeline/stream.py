"""Live separation, in blocks of any size."""

from pathlib import Path
from typing import Annotated, Any

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import pad

from torchsep.config import Config
from torchsep.errors import InputError
from torchsep.methods import inputs
from torchsep.models.weights import make_constant
from torchsep.options import option
from torchsep.pipeline.initialisation import Initialisation
from torchsep.pipeline.model import Networks
from torchsep.pipeline.online import Memory, Online

_LIMITS: dict[str, Any] = {
    "n_mics": Annotated[int, Field(ge=1, le=16)],
    "n_sources": Annotated[int, Field(ge=1, le=8)],
    "sample_rate": Annotated[int, Field(ge=8000, le=48000)],
}


class Stream(nn.Module):
    """Separates voices as they arrive. It is causal, starts blind, and has no gradients.

    A talker takes the first free output, and keeps it. The voices are as the reference
    microphone hears them. Leading axes are independent streams, and stay as they are until `flush`.

    Args:
        n_mics: 1 to 16. Of more than six, an evenly spread few are used. One can only denoise.
        n_sources: Outputs, 1 to 8.
        sample_rate: 8,000 to 48,000 Hz.
        weights: A file from `torchsep train` or `save_weights`; by default the shipped weights.
        ref_mic: The microphone, from 0, at which the voices are taken.

    Attributes:
        latency: Samples by which the output lags; under 200 ms.
    """

    def __init__(
        self,
        n_mics: int,
        n_sources: int,
        sample_rate: int,
        weights: str | Path | None = None,
        ref_mic: int = 0,
    ) -> None:
        super().__init__()
        given = zip(_LIMITS.items(), (n_mics, n_sources, sample_rate), strict=True)
        checked = (option(*limit).convert(value) for limit, value in given)
        self.n_mics, self.n_sources, self.sample_rate = checked
        if self.n_mics == 1 < self.n_sources:
            raise InputError(
                "n_mics is 1, which cannot tell sources apart; set n_sources=1 to denoise"
            )
        first = option("ref_mic", Annotated[int, Field(ge=0, lt=self.n_mics)]).convert(ref_mic)
        networks = Networks.load(
            option("weights", Annotated[str | Path | None, Field()]).convert(weights)
        )
        self.speech, self.grouping = networks.speech, networks.grouping
        make_constant(self)
        initialise = Initialisation(self.speech, self.grouping, self.n_sources, counting=True)
        self._online = Online(initialise, self.sample_rate, Config())
        self.latency: int = 3 * self._online.hop
        count = min(self.n_mics, Config.most_channels)
        self._mics = [(first + k * self.n_mics // count) % self.n_mics for k in range(count)]
        # The memory, and the input and output that wait.
        self._held: tuple[Memory, Tensor, Tensor] | None = None

    @torch.no_grad()
    def forward(self, block: inputs.ArrayLike) -> Tensor:
        """(..., mic, n) to (..., source, n), for any n. A bad block raises, and changes nothing."""
        x = self._checked(block)
        (*shape, _, length), size = x.shape, 2 * self._online.hop
        x = torch.stack([x.select(-2, mic) for mic in self._mics], -2)
        memory, waiting, ready = self._held or (
            self._online.start(x.new_zeros(x.shape[:-2].numel(), len(self._mics), 0)),
            x[..., :0],
            x.new_zeros(*shape, self.n_sources, size),
        )
        *whole, waiting = (both := torch.cat([waiting, x.to(waiting)], -1)).tensor_split(
            list(range(size, both.shape[-1] + 1, size)), -1
        )
        outputs = [ready]
        with torch.autocast(x.device.type, enabled=False):
            for part in whole:
                memory, voices = self._online.step(memory, part.reshape(-1, *part.shape[-2:]))
                if memory.steps == 1:  # what comes before the first sample
                    voices = pad(voices[..., size // 2 :], (size // 2, 0))
                outputs.append(voices.view(*shape, self.n_sources, size))
        due, ready = torch.cat(outputs, -1).tensor_split([length], -1)
        self._held = memory, waiting.clone(), ready.clone()
        return due

    def flush(self) -> Tensor:
        """The last (..., source, latency) samples. Then it starts afresh."""
        if self._held is None:
            return self.speech.head.new_zeros(self.n_sources, self.latency)
        waiting = self._held[1]
        rest = self.forward(waiting.new_zeros(*waiting.shape[:-2], self.n_mics, self.latency))
        self._held = None
        return rest

    def _checked(self, block: inputs.ArrayLike) -> Tensor:
        x = inputs.as_real("block", block)
        if x.ndim < 2 or x.shape[-2] != self.n_mics or 0 in x.shape[:-2]:
            turned = x.ndim > 1 and x.shape[-1] == self.n_mics
            raise InputError(
                f"block has shape {tuple(x.shape)}; pass (..., {self.n_mics}, time)"
                + ", which may be its transpose" * turned
            )
        if self._held is not None and x.shape[:-2] != (before := self._held[1].shape[:-2]):
            raise InputError(
                f"block has the leading axes {tuple(x.shape[:-2])}, but the blocks before it had "
                f"{tuple(before)}; call flush() to start other streams"
            )
        if x.numel():
            inputs.check_finite("block", x)
        return x

    def extra_repr(self) -> str:
        return f"n_mics={self.n_mics}, n_sources={self.n_sources}, sample_rate={self.sample_rate}"
