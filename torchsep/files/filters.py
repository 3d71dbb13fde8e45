"""Mixing filters from files, as (mic, source, tap) at the rate of the mixture."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsep import errors
from torchsep.errors import InputError, spelled
from torchsep.files.audio import load
from torchsep.files.filter_formats import ARCHIVE_VERSION, MANY_TAPS, READERS, read_stored
from torchsep.files.paths import PathLike, Paths, atomically, existing_files
from torchsep.files.resampling import as_rate, resample_filters
from torchsep.files.stored import Stored, choose, overview
from torchsep.methods.inputs import MAX_CHANNELS, ArrayLike, as_real, check_finite

AXES = ("mic", "source", "tap")

_MAX_DELAY = 1 << 20
_FRACTIONAL_DELAY_TAPS = 32


def load_filters(
    path: Paths,
    sample_rate: int | None = None,
    *,
    positions: Sequence[int] | None = None,
    azimuths: Sequence[float] | None = None,
    axes: str | None = None,
    variable: str | None = None,
    filter_rate: int | None = None,
    mics: int | None = None,
    elevation: float | None = None,
) -> Tensor:
    """Read filters as float32 (mic, source, tap).

    Args:
        path: A .npz, .npy, .mat, .sofa or audio file, or a list whose sources are joined.
        sample_rate: Resample to this rate, keeping the gain. By default they stay as stored.
        positions: The sources to keep, by index from 0.
        azimuths: The sources to keep from a SOFA file, in degrees.
        axes: The order of the stored axes, such as "tap,mic,source".
        variable: The name of the array in a .mat or .npz file.
        filter_rate: The rate of filters whose file states none; by default `sample_rate`.
        mics: Files in a row that are the microphones of the same sources.
        elevation: With `azimuths`, take the nearest to this, and not to the horizontal plane.
    """
    files = existing_files("filters", path)
    if mics is not None and (mics < 1 or len(files) % mics):
        raise InputError(f"filters: {len(files)} files are not {mics} for each source")
    stored = [_read(file, variable) for file in files]
    parts = [_in_order(file, one, axes) for file, one in zip(files, stored, strict=True)]
    name = f"filters: {files[0]}" if len(files) == 1 else "filters: the set of files"
    sources = [
        (first, index)
        for first in range(0, len(files), mics or 1)
        for index in range(parts[first].shape[1])
    ]
    known = [one.directions for one in stored[:: mics or 1] if one.directions is not None]
    directions = np.concatenate(known) if sum(map(len, known)) == len(sources) else None
    chosen = choose(name, len(sources), directions, positions, azimuths, elevation)
    if len(chosen) > MAX_CHANNELS and positions is None:
        errors.warn(f"{name} has {overview(len(sources), directions)}")

    rates = [filter_rate if one.rate is None else one.rate for one in stored]
    target = sample_rate or next((round(rate) for rate in rates if rate), None)
    picked: list[list[Tensor]] = [[] for _ in chosen]
    for number, (file, one, part, rate) in enumerate(zip(files, stored, parts, rates, strict=True)):
        first = number - number % (mics or 1)
        if part.shape[1] != parts[first].shape[1]:
            raise InputError(f"filters: {files[first]} and {file} differ in their sources")
        if places := [place for place, index in enumerate(chosen) if sources[index][0] == first]:
            own = [sources[chosen[place]][1] for place in places]
            filters = _finished(file, one, part, own, rate, target)
            for place, response in zip(places, filters.unbind(1), strict=True):
                picked[place] += list(response)
    if len({len(responses) for responses in picked}) > 1:
        counts = " and ".join(sorted({str(len(responses)) for responses in picked}))
        raise InputError(f"filters: the files have {counts} channels; each source needs as many")
    return as_real("filters", picked).transpose(0, 1)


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


def _read(file: Path, variable: str | None) -> Stored:
    if file.suffix.lower() in READERS:
        return read_stored(file, variable)
    response, rate = load(file)
    return Stored(response.unsqueeze(1).numpy(), rate, ordered=True)


def _finished(
    file: Path, stored: Stored, part: Tensor, own: list[int], rate: float | None, target: int | None
) -> Tensor:
    """Those sources of one file, delayed as it says, at the target rate."""
    name, filters = f"filters: {file}", part[:, own].float()
    check_finite(name, filters)
    if stored.delays is not None and stored.delays.any():
        filters = _delay(name, filters, torch.tensor(stored.delays[:, own]))
    if target is None:
        return filters
    if rate is None:
        if file.suffix.lower() != ".npy" and filters.shape[-1] > 1:
            errors.warn(
                f"{name} states no sample rate, so it was taken to be {target} Hz; if it is "
                f"another, give it with {spelled('filter_rate')}"
            )
        return filters
    return resample_filters(filters, as_rate(f"the sample rate of {file}", rate), target)


def _in_order(file: Path, stored: Stored, axes: str | None) -> Tensor:
    """(mic, source, tap)."""
    name, ordered = f"filters: {file}", stored.ordered
    array = torch.atleast_2d(as_real(name, stored.array))
    shape = tuple(array.shape)
    advice = f"state it, as in {spelled('axes', 'tap,mic,source')}"
    if array.numel() == 0 or array.ndim not in (2, 3):
        raise InputError(f"{name} has shape {shape}; it must be (mic, source, tap)")
    if axes is not None and file.suffix.lower() in READERS:
        order = [axis.removesuffix("s") for axis in re.findall(r"[a-z]+", axes.lower())]
        if len(order) != array.ndim or len(set(order) & set(AXES)) != array.ndim:
            raise InputError(
                f"axes is {axes!r}; name each of the {array.ndim} axes of {shape} once, from "
                f"{', '.join(AXES)}"
            )
        order += [axis for axis in AXES if axis not in order]
        return array.reshape((*shape, 1)[:3]).permute([order.index(axis) for axis in AXES])
    if array.ndim == 2 and min(shape) <= MANY_TAPS < max(shape) and 1 in shape:  # one response
        return array.reshape(1, 1, -1)
    # Taps far outnumber microphones and sources, unless the filters are plain gains.
    plausible = shape[-1] == max(shape) or (shape[-1] == 1 and max(shape) <= 16)
    if array.ndim == 2 or not (plausible or (ordered and shape[0] <= 64)):
        raise InputError(f"{name} has shape {shape}, so its axis order is ambiguous; {advice}")
    return array


def _delay(name: str, filters: Tensor, delays: Tensor) -> Tensor:
    """Delay each filter by its own (mic, source) number of samples, fractions included."""
    if not 0 <= delays.min() <= delays.max() <= _MAX_DELAY:
        raise InputError(f"{name} has a Data.Delay outside 0 to {_MAX_DELAY} samples")
    taps = (
        filters.shape[-1] + int(delays.max()) + _FRACTIONAL_DELAY_TAPS * bool(delays.frac().any())
    )
    turns = torch.fft.rfftfreq(2 * taps, dtype=torch.float64) * delays[..., None]
    spectra = torch.fft.rfft(filters.double(), 2 * taps) * torch.exp(-2j * torch.pi * turns)
    delayed: Tensor = torch.fft.irfft(spectra)[..., :taps].float()
    return delayed
