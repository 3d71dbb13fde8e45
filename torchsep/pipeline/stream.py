"""Live separation, in blocks of any size."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import pad

from torchsep import errors, hardware
from torchsep.config import Config
from torchsep.errors import InputError, spelled
from torchsep.frontend.failures import MicrophoneMonitor
from torchsep.frontend.loudspeakers import LoudspeakerMonitor
from torchsep.frontend.roles import Verdict
from torchsep.hardware import upload
from torchsep.methods import inputs
from torchsep.methods.conditioning import found_playback
from torchsep.methods.options import Channels
from torchsep.models.weights import make_constant, shipped
from torchsep.options import about, option
from torchsep.pipeline.initialisation import Initialisation
from torchsep.pipeline.model import Networks
from torchsep.pipeline.online import KEPT_HOPS, Memory, Online
from torchsep.precision import full_precision

# The grouping network is seldom sure of a talker from so few seconds.
_CONFIG = Config(least_presence=0.05)
_LIMITS: dict[str, Any] = {
    "n_mics": Annotated[int, Field(ge=1, le=16)],
    "n_sources": Annotated[int, Field(ge=1, le=8)],
    "sample_rate": Annotated[int, Field(ge=8000, le=48000)],
}


@dataclass
class _Buffers:
    """All that is kept between blocks.

    Attributes:
        memory: The separator's.
        recent: (batch, mic, time): the last seconds, as they were recorded.
        monitors: One for each stream.
        loudspeakers: Of all streams.
        waiting: (..., mic, time): input that does not fill a step yet.
        ready: (..., source, time): output that is not due yet.
    """

    memory: Memory
    recent: Tensor
    monitors: list[MicrophoneMonitor]
    loudspeakers: LoudspeakerMonitor
    waiting: Tensor
    ready: Tensor


class Stream(nn.Module):
    """Separates voices as they arrive. It is causal, starts blind, and has no gradients.

    A talker takes the first free output, and keeps it. The voices are as the reference
    microphone hears them. While a microphone is dead another stands in for it, with one warning.
    Leading axes are independent streams, and stay as they are until `flush`.

    Args:
        n_mics: 1 to 16. Of more than six, an evenly spread few are used. One can only denoise.
        n_sources: Outputs, 1 to 8.
        sample_rate: 8,000 to 48,000 Hz.
        weights: A file from `torchsep train` or `save_weights`; by default those for streams.
        ref_mic: The microphone, from 0, at which the voices are taken.
        playback: The channels that hold what a loudspeaker played; by default they are found. Their
            echo is removed. Beside one microphone they are a call's far end, on the second output.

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
        playback: Sequence[int] | None = None,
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
        path = option("weights", Annotated[str | Path | None, Field()]).convert(weights)
        networks = Networks.load(path or shipped("stream"))
        self.speech, self.grouping = networks.speech, networks.grouping
        make_constant(self)
        initialise = Initialisation(self.speech, self.grouping)
        self._online = Online(initialise, self.n_sources, self.sample_rate, _CONFIG)
        self.latency: int = 3 * self._online.hop
        self._playback = option("playback", Annotated[Channels, about("")]).convert(playback)
        order = [(first + k) % self.n_mics for k in range(self.n_mics)]
        mics = [mic for mic in order if mic not in (self._playback or ())]
        if not mics or max(self._playback or [0]) >= self.n_mics:
            raise InputError(
                f"{spelled('playback')} names {list(self._playback)}, but the channels are 0 to "
                f"{self.n_mics - 1}, and one of them must be a microphone"
            )
        count = min(len(mics), Config.most_channels)
        self._mics = [mics[k * len(mics) // count] for k in range(count)]
        self._held: _Buffers | None = None

    @torch.no_grad()
    def forward(self, block: inputs.ArrayLike) -> Tensor:
        """(..., mic, n) to (..., source, n), for any n. A bad block raises, and changes nothing."""
        x = self._checked(block)
        (*shape, _, length), size = x.shape, 2 * self._online.hop
        if (held := self._held) is None:
            memory = self._online.start(x.new_zeros(x.shape[:-2].numel(), len(self._mics), 0))
            monitors = [MicrophoneMonitor(len(self._mics), KEPT_HOPS // 2) for _ in memory.mixture]
            ready = x.new_zeros(*shape, self.n_sources, size)
            first = x.reshape(len(monitors), self.n_mics, length)
            played = LoudspeakerMonitor(first, self.sample_rate, self._playback)
            held = self._held = _Buffers(
                memory, memory.mixture, monitors, played, x[..., :0], ready
            )
        both, outputs = torch.cat([held.waiting, x.to(held.waiting)], -1), [held.ready]
        *whole, waiting = both.tensor_split(list(range(size, both.shape[-1] + 1, size)), -1)
        with full_precision(x):
            for part in whole:
                voices = self._step(held, part.reshape(-1, *part.shape[-2:]))
                outputs.append(voices.view(*shape, self.n_sources, size))
        due, ready = torch.cat(outputs, -1).tensor_split([length], -1)
        held.waiting, held.ready = waiting.clone(), ready.clone()
        return due

    def _step(self, held: _Buffers, block: Tensor) -> Tensor:
        """(batch, channel, time) to (batch, source, time)."""
        block, found = held.loudspeakers(block)
        for stream in found:
            played = held.loudspeakers.playback[stream]
            errors.warn(found_playback(Verdict(self.n_mics, played))[0])
        if found:  # the echo was taken for a talker
            kept = upload([n not in found for n in range(len(block))], block.device)
            held.memory = held.memory.only(kept)
        voices = self._voices(held, torch.stack([block[:, mic] for mic in self._mics], 1))
        for stream, own in enumerate(voices):
            far = held.loudspeakers.far_end(stream, block.shape[-1], self._online.hop)
            if far is not None:
                alone = len(self._mics) == 1
                near = (
                    own[0]
                    if alone
                    else self._online.enhanced(held.memory.mixture[stream, None, :1])
                )
                parties = torch.stack([near.flatten(), far])
                own.copy_(pad(parties, (0, 0, 0, self.n_sources - 2)))
        return voices

    def _voices(self, held: _Buffers, block: Tensor) -> Tensor:
        """The same, from the microphones that are live."""
        size, before = block.shape[-1], [monitor.used for monitor in held.monitors]
        powers = hardware.precise(block[..., -size // 4 :]).var(-1).tolist()
        for monitor, own in zip(held.monitors, powers, strict=True):
            known = set(monitor.failed)
            monitor.update(own)
            for mic in sorted(monitor.failed - known):
                errors.warn(
                    f"microphone {self._mics[mic]} is dead (counting from 0); microphone "
                    f"{self._mics[monitor.used[mic]]} stands in for it until it comes back"
                )
        used, recent = [monitor.used for monitor in held.monitors], held.recent
        held.recent = torch.cat([recent[..., size:], block], -1)
        if any(monitor.failed for monitor in held.monitors):
            mics = upload(used, block.device).unsqueeze(-1)
            block = block.take_along_dim(mics, 1)
            if used != before:
                origins = [
                    [mic if mic == old[mic] else channel for channel, mic in enumerate(new)]
                    for old, new in zip(before, used, strict=True)
                ]
                given = recent.take_along_dim(mics, 1), upload(origins, block.device)
                held.memory = self._online.with_microphones(held.memory, *given)
        held.memory, voices = self._online.step(held.memory, block)
        voices = pad(voices, (0, 0, 0, self.n_sources - voices.shape[1]))
        # The first half of the first step lies before the first sample.
        return pad(voices[..., size // 2 :], (size // 2, 0)) if held.memory.steps == 1 else voices

    def flush(self) -> Tensor:
        """The last (..., source, latency) samples. Then it starts afresh."""
        if self._held is None:
            return self.speech.biases.new_zeros(self.n_sources, self.latency)
        waiting = self._held.waiting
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
        if self._held is not None and x.shape[:-2] != (before := self._held.waiting.shape[:-2]):
            raise InputError(
                f"block has the leading axes {tuple(x.shape[:-2])}, but the blocks before it had "
                f"{tuple(before)}; call flush() to start other streams"
            )
        if x.numel():
            inputs.check_finite("block", x)
        return x

    def extra_repr(self) -> str:
        return f"n_mics={self.n_mics}, n_sources={self.n_sources}, sample_rate={self.sample_rate}"
