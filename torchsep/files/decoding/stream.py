"""What either decoder gives."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class Stream(NamedTuple):
    """One open recording.

    Attributes:
        length: Samples in each channel, if that is known without decoding them.
        blocks: Float32 (channel, time), with the channels in the order of a WAV file.
    """

    rate: int
    channels: int
    length: int | None
    blocks: Iterator[np.ndarray]
