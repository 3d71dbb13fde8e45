"""Replay buffers. Examples cost far more to make than to learn from, so each is used many times."""

from collections import defaultdict, deque
from functools import partial

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn.functional import interpolate, pad

from torchsep.operators import fast_length

GROUPING_BATCH = 64  # scenes

_MOST_KEPT = 20000  # scenes, for the grouping network
_RECENT_INPUTS, _MICS = 600, 2  # of each pass of the speech network
_REMIXED = 0.45  # their share of the replays
_LENGTH = 64000  # samples of every replay
_SPEED_RANGE, _COLOUR_DB = 0.1, 2.5


class GroupingReplay:
    """The grouping network's examples so far, by their number of classes."""

    def __init__(self) -> None:
        self.examples: dict[str, list[dict[str, Tensor]]] = {}

    def add(self, kind: str, **tensors: Tensor) -> None:
        """Keep one example. When too many are kept, the oldest of its kind goes."""
        kept = self.examples.setdefault(kind, [])
        kept.append({name: x.detach().half().cpu() for name, x in tensors.items()})
        if sum(map(len, self.examples.values())) > 2 * _MOST_KEPT:
            del kept[0]

    def sample(self, rng: np.random.Generator) -> dict[str, dict[str, Tensor]]:
        """A batch of each kind, of a size in proportion to its number."""
        total, batches = sum(map(len, self.examples.values())), {}
        for kind, kept in sorted(self.examples.items()):
            if size := rng.binomial(2 * GROUPING_BATCH, len(kept) / total):
                rows = [kept[k] for k in rng.integers(len(kept), size=min(size, len(kept)))]
                batches[kind] = {name: torch.cat([x[name] for x in rows]) for name in rows[0]}
        return batches

    def state_dict(self) -> dict[str, Tensor]:
        """For a checkpoint."""
        return {
            f"{kind}/{name}": torch.cat([x[name] for x in kept])
            for kind, kept in self.examples.items()
            for name in (kept[0] if kept else ())
        }

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        """The way back."""
        for key, tensor in state.items():
            kind, name = key.split("/")
            kept = self.examples.setdefault(kind, [{} for _ in tensor])
            for example, row in zip(kept, tensor.split(1), strict=True):
                example[name] = row


class PassReplay:
    """Recent inputs of each pass of the speech network. They are too large for a checkpoint."""

    def __init__(self) -> None:
        self._inputs: dict[int, deque[tuple[Tensor, Tensor]]] = defaultdict(
            partial(deque, maxlen=_RECENT_INPUTS)
        )
        self._voices: deque[Tensor] = deque(maxlen=_RECENT_INPUTS)
        self._noises: deque[Tensor] = deque(maxlen=_RECENT_INPUTS)

    def add(self, index: int, signals: Tensor, labels: Tensor, rng: Generator) -> None:
        """Keep the (signal, mic, time) input and target of that pass, with their labels."""
        self._inputs[index].append((_stored(signals, rng), labels.cpu()))

    def add_mixture(self, voices: Tensor, noise: Tensor, rng: Generator) -> None:
        """Keep the two (mic, time) parts of a mixture, each at unit power."""
        for kept, part in ((self._voices, voices), (self._noises, noise)):
            if part.any():
                kept.append(_stored(part / part.std(), rng).expand(_MICS, -1))

    def sample(self, rng: Generator) -> tuple[int, Tensor, Tensor] | None:
        """A pass with its signals and labels, or nothing where it is the turn of `remixed`."""
        if self._voices and self._noises and rng.random() < _REMIXED:
            return None
        index = int(rng.choice([1, 1, *sorted(self._inputs)]))
        signals, labels = self._inputs[index][rng.integers(len(self._inputs[index]))]
        return index, _varied(signals, signals[1 : 1 + labels.shape[1]], _SPEED_RANGE, rng), labels

    def remixed(self, rng: Generator) -> tuple[Tensor, Tensor]:
        """The (mic, time) voices of one scene, and the noise of another at a random level."""
        voices, noise = (kept[rng.integers(len(kept))] for kept in (self._voices, self._noises))
        voices = _varied(voices, voices[None], _SPEED_RANGE, rng)
        noise = _varied(noise.repeat(1, 3), noise[None], 3 * _SPEED_RANGE, rng)
        snr_db = rng.uniform(-6, 14) if rng.random() < 0.85 else rng.uniform(14, 40)
        noise = noise * 10 ** (-snr_db / 20)
        level = (voices + noise).std() + 1e-6
        return voices / level, noise / level


def _stored(signals: Tensor, rng: Generator) -> Tensor:
    mics = torch.from_numpy(rng.permutation(signals.shape[-2])[:_MICS])
    return signals.detach().cpu().index_select(-2, mics).half()


def _varied(signals: Tensor, talkers: Tensor, speed_range: float, rng: Generator) -> Tensor:
    """An excerpt at another speed, and through a random equaliser.

    Of a few excerpts, it is the one that holds the most of its faintest (talker, mic, time) signal.
    """
    size = fast_length(int(_LENGTH * np.exp(rng.uniform(-1, 1) * speed_range)))
    sums = pad(talkers[:, 0].float().square() + 1e-12, (1, size)).cumsum(1)
    starts = torch.from_numpy(rng.integers(max(1, talkers.shape[-1] - size), size=3))
    start = int(
        starts[((sums[:, starts + size] - sums[:, starts]) / sums[:, -1:]).amin(0).argmax()]
    )
    spectra = rfft(signals[..., start : start + size].float(), size)
    decibels = torch.from_numpy(rng.normal(0, _COLOUR_DB, (1, 1, 12))).float()
    gains = 10 ** (interpolate(decibels, spectra.shape[-1], mode="linear")[0, 0] / 20)
    return irfft(spectra * gains, _LENGTH)
