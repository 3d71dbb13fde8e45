"""Pictures. They use matplotlib's figures directly, so they need no display."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from torchsep.algebra import power
from torchsep.files.paths import atomically
from torchsep.methods.base import window_size
from torchsep.operators import GaborFrame

_RANGE_DB = 70
_MAX_COLUMNS = 1200

Panel = tuple[str, np.ndarray]


def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG file."""
    with atomically(path) as scratch:
        figure.savefig(scratch, format="png", dpi=100)


def spectrogram_figure(panels: Sequence[Sequence[Panel]], rate: int) -> Figure:
    """Rows of (title, (time,) signal) as spectrograms on one colour scale."""
    levels = [[_decibels(signal, rate) for _, signal in row] for row in panels]
    top = max(level.max() for row in levels for level in row)
    width = max(map(len, panels))
    figure = Figure(figsize=(1 + 4.5 * width, 0.5 + 1.45 * len(panels)), layout="constrained")
    grid = figure.subplots(len(panels), width, sharex=True, sharey=True, squeeze=False)
    for row, row_levels, row_axes in zip(panels, levels, grid, strict=True):
        for (title, signal), level, axes in zip(row, row_levels, row_axes, strict=False):
            extent = (0, len(signal) / rate, 0, rate / 2000)
            image = axes.imshow(
                level - top, "magma", vmin=-_RANGE_DB, vmax=0, aspect="auto", origin="lower",
                extent=extent,
            )  # fmt: skip
            axes.set_title(title, fontsize=10, loc="left", parse_math=False)
        for axes in row_axes[len(row) :]:
            axes.set_axis_off()
        row_axes[0].set_ylabel("kHz")
    for axes in grid[-1]:
        axes.set_xlabel("seconds")
    figure.colorbar(image, ax=grid, label="dB", shrink=0.6, aspect=30)
    return figure


def plot_spectrograms(path: Path, panels: Sequence[Sequence[Panel]], rate: int) -> None:
    """Write `spectrogram_figure` as a PNG file."""
    save_figure(spectrogram_figure(panels, rate), path)


def _decibels(signal: np.ndarray, rate: int) -> np.ndarray:
    frame = GaborFrame(len(signal), window_size(32, rate), 0.75, "hann")
    spectrogram = power(frame(torch.tensor(signal, dtype=torch.float32))).T
    pooled = torch.nn.functional.adaptive_avg_pool1d(spectrogram, min(frame.n_frames, _MAX_COLUMNS))
    levels: np.ndarray = (10 * (pooled + 1e-30).log10()).numpy()
    return levels
