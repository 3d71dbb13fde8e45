"""Microphones that fail during a stream, and come back."""

import math
from collections.abc import Sequence

# A channel with less than this share of the loudest one's power is dead.
_DEAD_POWER = 1e-4
# It is live again once its own power has risen by this factor.
_REVIVAL_GAIN = 100


class MicrophoneMonitor:
    """Keeps each of a stream's channels filled with a live microphone.

    Args:
        n_mics: The channels, of which the first is the reference.
        patience: Steps for which a microphone must have been back before it is used again.

    Attributes:
        used: The microphone in each channel.
        failed: Those that have ever been dead.
    """

    def __init__(self, n_mics: int, patience: int) -> None:
        self.used, self.failed = list(range(n_mics)), set[int]()
        self._patience, self._alive = patience, [patience] * n_mics
        self._dead_power = [math.inf] * n_mics

    def update(self, powers: Sequence[float]) -> None:
        """Take in each microphone's power at the end of a step. Silence on all changes nothing."""
        if not (loudest := max(powers)):
            return
        for mic, power in enumerate(powers):
            # In a pause the others fall toward a dead microphone's hiss, so it must itself rise.
            still_dead = not self._alive[mic] and power <= _REVIVAL_GAIN * self._dead_power[mic]
            if power < loudest and (still_dead or power < _DEAD_POWER * loudest):
                self._dead_power[mic] = min(self._dead_power[mic], power)
                self._alive[mic] = 0
                self.failed.add(mic)
            else:
                self._alive[mic], self._dead_power[mic] = self._alive[mic] + 1, math.inf
        needed = min(self._patience, max(self._alive))
        live = [mic for mic, steps in enumerate(self._alive) if steps >= needed]
        self.used = [
            next((x for x in (mic, now) if x in live), min(live, key=lambda x: abs(x - mic)))
            for mic, now in enumerate(self.used)
        ]
