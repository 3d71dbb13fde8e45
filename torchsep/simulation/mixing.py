"""The one generator of scenes. A recipe draws what sounds where, and this makes the recording."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft


class Emitter(NamedTuple):
    """A sound in a room.

    Attributes:
        signal: (time,).
        responses: (waypoint, mic, tap): from each point of its path.
        fades: (waypoint, time): how much of it is at each. By default it passes them in turn.
    """

    signal: np.ndarray
    responses: np.ndarray
    fades: np.ndarray | None = None

    def image(self) -> np.ndarray:
        """(mic, time + tap - 1)."""
        (count, n_mics, taps), length = self.responses.shape, len(self.signal)
        hop = length if self.fades is not None else -(-length // max(1, count - 1))
        image = np.zeros((n_mics, length + taps - 1), np.float32)
        for index, response in enumerate(self.responses):
            if self.fades is None:
                first, stop = max(0, (index - 1) * hop), min(length, (index + 1) * hop)
                fade = 1 - np.abs(np.arange(first, stop, dtype="f") / hop - index) * (count > 1)
            else:
                first, stop, fade = 0, length, self.fades[index]
            size = next_fast_len(stop - first + taps, real=True)
            heard = irfft(rfft(response, size) * rfft(self.signal[first:stop] * fade, size), size)
            image[:, first : stop + taps - 1] += heard[:, : stop - first + taps - 1]
        return image


def render(
    sources: Sequence[Emitter], noises: Sequence[np.ndarray], start: int, stop: int
) -> np.ndarray:
    """The (source + noise, mic, time) parts of a recording of those samples; their sum is it.

    Each of the (mic, time) `noises` is given at its level beside sources of unit power.
    """
    images = np.stack([source.image()[:, start:stop] for source in sources])
    level = images.sum(0).std() or 1
    return np.stack([*images, *(level * noise for noise in noises)], dtype=np.float32)
