"""Mixing filters from files, as (mic, source, tap) at the rate of the mixture."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsep.errors import InputError
from torchsep.files.audio import load
from torchsep.files.filter_formats import ARCHIVE_VERSION, READERS, Stored, read_stored
from torchsep.files.paths import PathLike, Paths, atomically, existing_files
from torchsep.files.resampling import as_rate, resample_filters
from torchsep.methods.inputs import ArrayLike, as_real, check_finite

AXES = ("mic", "source", "tap")

_AZIMUTH_TOLERANCE = 1.0  # degrees
_MAX_DELAY = 1 << 20
_RINGING = 32  # taps that a fractional delay adds


def load_filters(
    path: Paths,
    sample_rate: int | None = None,
    *,
    positions: Sequence[int] | None = None,
    azimuths: Sequence[float] | None = None,
    axes: str | None = None,
    variable: str | None = None,
    filter_rate: int | None = None,
) -> Tensor:
    """Read filters as float32 (mic, source, tap).

    Args:
        path: A .npz, .npy, .mat or .sofa file, or one multichannel audio file for each source.
        sample_rate: Resample to this rate, keeping the gain. By default they stay as stored.
        positions: The sources to keep, by index from 0.
        azimuths: The sources to keep from a SOFA file, in degrees.
        axes: The order of the stored axes, such as "tap,mic,source".
        variable: The name of the array in a .mat or .npz file.
        filter_rate: The rate of filters whose file states none; by default `sample_rate`.
    """
    files = existing_files("filters", path)
    if any(file.suffix.lower() in READERS for file in files):
        if len(files) > 1:
            raise InputError(
                f"filters: {len(files)} files were given; pass one .npz, .npy, .mat or .sofa "
                "file, or one audio file for each source"
            )
        stored = read_stored(files[0], variable)
    else:
        stored = _from_audio(files, sample_rate)

    name = f"filters: {files[0]}"
    filters = _in_order(name, as_real(name, stored.array), stored.ordered, axes)
    chosen = _choose(name, stored, filters.shape[1], positions, azimuths)
    filters = filters[:, chosen].float()
    check_finite(name, filters)
    if stored.delays is not None and stored.delays.any():
        filters = _delay(name, filters, torch.tensor(stored.delays[:, chosen].astype(float)))
    rate = stored.rate if stored.rate is not None else filter_rate
    if rate is None or sample_rate is None:
        return filters
    return resample_filters(filters, as_rate(f"the sample rate of {files[0]}", rate), sample_rate)


def save_filters(path: PathLike, filters: ArrayLike, sample_rate: int) -> None:
    """Write (mic, source, tap) filters as a .npz archive."""
    array = as_real("filters", filters).detach().cpu().numpy()
    if array.ndim != 3:
        raise InputError(f"filters have shape {array.shape}; pass (mic, source, tap)")
    if Path(path).suffix.lower() != ".npz":
        raise InputError(f"path is {path}, but a filter archive's name must end in .npz")
    rate = as_rate("sample_rate", sample_rate)
    with atomically(Path(path)) as scratch, scratch.open("wb") as file:
        np.savez(file, filters=array, sample_rate=rate, format_version=ARCHIVE_VERSION)


def _from_audio(files: list[Path], sample_rate: int | None) -> Stored:
    loaded = [load(file) for file in files]
    for file, (response, _) in zip(files, loaded, strict=True):
        if len(response) != len(loaded[0][0]):
            raise InputError(
                f"filters: {files[0]} has {len(loaded[0][0])} channels but {file} has "
                f"{len(response)}; each source's file needs one for each microphone"
            )
    rate = sample_rate or loaded[0][1]
    responses = [resample_filters(response, own, rate) for response, own in loaded]
    return Stored(as_real("filters", responses).transpose(0, 1).numpy(), rate, ordered=True)


def _in_order(name: str, array: Tensor, ordered: bool, axes: str | None) -> Tensor:
    shape = tuple(array.shape)
    advice = "state it with --axes, as in --axes tap,mic,source (axes= in Python)"
    if array.numel() == 0 or array.ndim not in (2, 3):
        raise InputError(f"{name} has shape {shape}; it must be (mic, source, tap)")
    if axes is not None:
        order = [axis.removesuffix("s") for axis in re.findall(r"[a-z]+", axes.lower())]
        if len(order) != array.ndim or len(set(order) & set(AXES)) != array.ndim:
            raise InputError(
                f"axes is {axes!r}; name each of the {array.ndim} axes of {shape} once, from "
                f"{', '.join(AXES)}"
            )
        order += [axis for axis in AXES if axis not in order]
        return array.reshape((*shape, 1)[:3]).permute([order.index(axis) for axis in AXES])
    # Taps far outnumber microphones and sources, unless the filters are plain gains.
    plausible = shape[-1] == max(shape) or (shape[-1] == 1 and max(shape) <= 16)
    if array.ndim == 2 or not (plausible or (ordered and shape[0] <= 64)):
        raise InputError(f"{name} has shape {shape}, so its axis order is ambiguous; {advice}")
    return array


def _choose(
    name: str,
    stored: Stored,
    count: int,
    positions: Sequence[int] | None,
    azimuths: Sequence[float] | None,
) -> list[int]:
    if azimuths is None:
        chosen = list(range(count) if positions is None else positions)
        if not chosen or not all(0 <= index < count for index in chosen):
            raise InputError(f"positions are {chosen}, but {name} has 0 to {count - 1}")
        return chosen
    if positions is not None:
        raise InputError("both positions and azimuths were given; choose the sources by one")
    if stored.directions is None:
        raise InputError(f"{name} states no azimuths; choose the sources with --positions")
    known, elevations = stored.directions.T
    chosen = []
    for azimuth in azimuths:
        gaps = np.abs((known - azimuth + 180) % 360 - 180)
        if not gaps.min() <= _AZIMUTH_TOLERANCE:
            nearest = (known[gaps.argmin()] + 180) % 360 - 180
            raise InputError(f"{name} has no azimuth {azimuth:g}; the nearest is {nearest:g}")
        tied = np.flatnonzero(gaps <= gaps.min() + 1e-6)
        chosen.append(int(tied[np.abs(elevations[tied]).argmin()]))  # the most level of them
    return chosen


def _delay(name: str, filters: Tensor, delays: Tensor) -> Tensor:
    """Delay each filter by its own (mic, source) number of samples, fractions included."""
    if not 0 <= delays.min() <= delays.max() <= _MAX_DELAY:
        raise InputError(f"{name} has a Data.Delay outside 0 to {_MAX_DELAY} samples")
    taps = filters.shape[-1] + int(delays.max()) + _RINGING * bool(delays.frac().any())
    turns = torch.fft.rfftfreq(2 * taps, dtype=torch.float64) * delays[..., None]
    spectra = torch.fft.rfft(filters.double(), 2 * taps) * torch.exp(-2j * torch.pi * turns)
    delayed: Tensor = torch.fft.irfft(spectra)[..., :taps].float()
    return delayed
