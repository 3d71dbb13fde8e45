"""From whatever the caller has to checked tensors. Values are read back here, before any loop."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsep import hardware
from torchsep.dsp.signals import fit_length
from torchsep.errors import InputError
from torchsep.frontend.channels import clipped

ArrayLike = Tensor | np.ndarray | Sequence[Any]

MAX_CHANNELS = 64
# One item may have this many samples, over all its sources or microphones.
MAX_SAMPLES = 2**25
_BADLY_CLIPPED = 0.015
ONE_CHANNEL = (
    "the mixture's channels are identical, or only one is live, so there is nothing spatial to "
    "separate by"
)
CLIPPED = "the recording is clipped, which harms the separation; record it at a lower level"


def as_real(name: str, value: ArrayLike) -> Tensor:
    """A float32 or float64 tensor. Integers keep their level; ragged lists get trailing zeros."""
    if isinstance(value, list | tuple) and value and not np.isscalar(value[0]):
        parts = [as_real(name, part) for part in value]
        if len({part.shape[:-1] for part in parts}) > 1:
            raise InputError(f"{name} is a list whose parts differ in more than their length")
        longest = max(part.shape[-1] for part in parts)
        return torch.stack([fit_length(part, longest) for part in parts])
    if not isinstance(value, Tensor):
        array = np.asarray(value)
        if array.dtype.kind not in "fiuc":
            raise InputError(
                f"{name} is a {type(value).__name__}, not an array of numbers; "
                "read files with torchsep.load and torchsep.load_filters"
            )
        value = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    if value.is_complex() or value.dtype == torch.bool:
        raise InputError(f"{name} has type {value.dtype}; pass real samples in the time domain")
    if value.dtype == torch.uint8:  # 8-bit PCM is silent at 128
        return value.float() - 128
    return value if value.dtype == torch.float64 else value.float()


def check_finite(name: str, value: Tensor) -> None:
    """Refuse NaN and infinity."""
    if hardware.has_values(value) and not torch.stack(value.detach().aminmax()).isfinite().all():
        raise InputError(f"{name} holds NaN or infinity; remove or replace those samples")


def as_mixture(value: ArrayLike) -> Tensor:
    """(..., mic, time); a 1-D signal is one microphone."""
    mixture = as_real("mixture", value)
    if mixture.ndim == 0 or mixture.numel() == 0:
        raise InputError(
            f"mixture has shape {tuple(mixture.shape)} and so no samples; pass (..., mic, time)"
        )
    mixture = mixture[None] if mixture.ndim == 1 else mixture
    if mixture.shape[-2] > MAX_CHANNELS:
        raise transposed(mixture)
    return mixture


def transposed(mixture: Tensor) -> InputError:
    """The error for a mixture that has too many microphones to be (..., mic, time)."""
    return InputError(
        f"mixture has shape {tuple(mixture.shape)}, which reads as {mixture.shape[-2]} microphones"
        + f" (the limit is {MAX_CHANNELS})" * (mixture.shape[-2] > MAX_CHANNELS)
        + "; if it is (time, mic), transpose it with mixture.T"
    )


def as_filters(value: ArrayLike, mixture: Tensor) -> Tensor:
    """(..., mic, source, tap), with the mixture's type and device."""
    filters = as_real("filters", value)
    if filters.ndim < 3 or filters.numel() == 0 or max(filters.shape[-3:-1]) > MAX_CHANNELS:
        raise InputError(
            f"filters have shape {tuple(filters.shape)}; pass (..., mic, source, tap), with 1 to "
            f"{MAX_CHANNELS} microphones and sources"
        )
    n_mics = filters.shape[-3]
    if mixture.shape[-2] != n_mics:
        if mixture.shape[-1] == n_mics:
            raise transposed(mixture)
        raise InputError(
            f"the mixture has {mixture.shape[-2]} microphones but the filters are for {n_mics}; "
            "pass a mixture of (..., mic, time) and filters of (..., mic, source, tap)"
        )
    filters = hardware.upload(filters, mixture.device, mixture.dtype)
    check_finite("filters", filters)
    return filters


def own_taps(given: ArrayLike | None, filters: Tensor, shape: tuple[int, ...]) -> list[int]:
    """The length of each item's filters, before those in a list were padded to the longest."""

    def lengths(value: Any) -> Any:
        if isinstance(value, Tensor | np.ndarray):
            return np.full(value.shape[:-1], value.shape[-1])
        return len(value) if np.isscalar(value[0]) else np.array([lengths(x) for x in value])

    if not isinstance(given, list | tuple):
        return [filters.shape[-1]] * math.prod(shape)
    taps: list[int] = np.broadcast_to(lengths(given).max((-2, -1)), shape).flatten().tolist()
    return taps


def batch_shape(mixture: Tensor, filters: Tensor | None) -> tuple[int, ...]:
    """The batch axes that the mixture and the filters broadcast to."""
    if filters is None:
        return tuple(mixture.shape[:-2])
    try:
        return np.broadcast_shapes(mixture.shape[:-2], filters.shape[:-3])
    except ValueError:
        raise InputError(
            f"the mixture's batch axes {tuple(mixture.shape[:-2])} and the filters' "
            f"{tuple(filters.shape[:-3])} do not broadcast; pass one room, or one for each mixture"
        ) from None


def as_lengths(value: ArrayLike | int, shape: tuple[int, ...], longest: int) -> list[int]:
    """One length for each item of the flattened batch."""
    lengths = np.asarray(value.tolist() if isinstance(value, Tensor) else value)
    if lengths.shape not in (shape, ()) or lengths.dtype.kind not in "iu":
        raise InputError(
            f"lengths has shape {lengths.shape} and type {lengths.dtype}; pass whole numbers of "
            f"samples with the batch's shape {shape}"
        )
    flat: list[int] = np.broadcast_to(lengths, shape).flatten().tolist()
    if min(flat) < 1 or max(flat) > longest:
        raise InputError(
            f"lengths run from {min(flat)} to {max(flat)}; each must be from 1 to {longest}"
        )
    return flat


def check_size(channels: int, length: int, filters: Tensor | None) -> None:
    """Refuse an item that is too large to separate in one piece."""
    length += 0 if filters is None else filters.shape[-1]
    if channels * length > MAX_SAMPLES:
        raise InputError(
            f"one item has {length:,} samples on {channels} sources or microphones, over the "
            f"limit of {MAX_SAMPLES:,} in all; use torchsep.separate_in_chunks"
        )


def one_channel_rows(mixture: Tensor) -> list[int]:
    """The items of (batch, mic, time) at unit level whose channels are all copies of one."""
    if not hardware.has_values(mixture):
        return []
    x = mixture.detach()
    covariance = x @ x.mT
    trace = covariance.diagonal(dim1=-2, dim2=-1).sum(-1)
    flags = covariance.square().sum((-2, -1)) > (1 - 2e-6) * trace.square()
    return [row for row, flag in enumerate(flags.tolist()) if flag]


def clipped_rows(mixture: Tensor, observed: Tensor) -> list[int]:
    """The items of (batch, mic, time) at unit level that are badly clipped."""
    if not hardware.has_values(mixture):
        return []
    shares = (clipped(mixture, observed).sum(-1) / observed.sum(-1).clamp_min(1000)).amax(1)
    return [row for row, share in enumerate(shares.tolist()) if share > _BADLY_CLIPPED]
