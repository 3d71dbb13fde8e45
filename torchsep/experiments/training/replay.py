"""Replay buffers. Examples cost far more to make than to learn from, so each is used many times."""

from collections import defaultdict, deque

import numpy as np
import torch
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn.functional import interpolate

from torchsep.operators import fast_length

GROUPING_BATCH = 64  # scenes

_MOST_KEPT = 20000  # scenes, for the grouping network
_RECENT_INPUTS, _MICS = 200, 2  # of each pass of the speech network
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
        self._inputs: dict[int, deque[Tensor]] = defaultdict(lambda: deque(maxlen=_RECENT_INPUTS))

    def add(self, index: int, signals: Tensor, rng: np.random.Generator) -> None:
        """Keep two microphones of the (signal, mic, time) input and target of that pass."""
        mics = torch.from_numpy(rng.permutation(signals.shape[1])[:_MICS])
        self._inputs[index].append(signals.detach().cpu().index_select(1, mics).half())

    def sample(self, rng: np.random.Generator) -> tuple[int, Tensor]:
        """A pass and its signals, at another speed and through a random equaliser.

        The mixture's pass is drawn twice as often, since it costs less and all else rests on it.
        """
        index = int(rng.choice([0, *sorted(self._inputs)]))
        signals = self._inputs[index][rng.integers(len(self._inputs[index]))].float()
        length = fast_length(int(signals.shape[-1] * (1 + rng.uniform(-1, 1) * _SPEED_RANGE)))
        spectra = rfft(signals)
        decibels = torch.from_numpy(rng.normal(0, _COLOUR_DB, (1, 1, 12))).float()
        gains = 10 ** (interpolate(decibels, spectra.shape[-1], mode="linear") / 20)
        return index, irfft(spectra * gains, length)
