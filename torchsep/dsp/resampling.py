"""Changing the sample rate on a device, with gradients. Files are resampled by soxr."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.errors import InputError

# A Kaiser window that stops 110 dB, and is flat up to 0.9 of the lower Nyquist frequency.
_ZEROS, _CUTOFF, _BETA = 80, 0.95, 11.2
# This bounds torchaudio's table of kernels, which grows with the terms of the rates' ratio.
_MAX_TAPS = 1 << 22
_TAPS_AT_ONCE = 1 << 21


def resample(signal: Tensor, rate: int, new_rate: int) -> Tensor:
    """Resample (..., time) on its device, with gradients.

    Tones up to 0.9 of the lower Nyquist frequency come through to 100 dB. The result has
    `ceil(time * new_rate / rate)` samples.
    """
    if not all(float(x).is_integer() and 1 <= x <= 768_000 for x in (rate, new_rate)):
        raise InputError(f"the rates are {rate} and {new_rate}; give whole Hz, up to 768000")
    if not (isinstance(signal, Tensor) and signal.is_floating_point() and signal.ndim):
        raise InputError("signal must be a tensor of real samples, (..., time)")
    common = math.gcd(int(rate), int(new_rate))
    down, up = int(rate) // common, int(new_rate) // common
    if up == down or signal.numel() == 0:
        return (
            signal
            if up == down
            else signal.new_zeros(*signal.shape[:-1], -(-signal.shape[-1] * up // down))
        )
    x = signal if signal.dtype == torch.float64 else signal.float()
    reach = math.ceil(_ZEROS / _CUTOFF * max(1, down / up))
    with torch.autocast(x.device.type, enabled=False):
        small = up * (down + 2 * reach) <= _MAX_TAPS
        return (_by_table(x, down, up) if small else _directly(x, down, up, reach)).to(signal.dtype)


def _by_table(x: Tensor, down: int, up: int) -> Tensor:
    try:
        from torchaudio import transforms
    except (ImportError, OSError, RuntimeError) as error:
        raise InputError(
            f"torchaudio cannot be imported ({error}); install the build of it that matches "
            f"torch {torch.__version__}, from the same index"
        ) from None
    # The kernels are made in float64, as their phases need it.
    kernels = transforms.Resample(
        down, up, "sinc_interp_kaiser", _ZEROS, _CUTOFF, _BETA, dtype=torch.float64
    )
    resampled: Tensor = kernels.to(x.dtype).to(x.device)(x.contiguous())
    return resampled


def _directly(x: Tensor, down: int, up: int, reach: int) -> Tensor:
    """The same filter, worked out for each sample."""
    count, band = -(-x.shape[-1] * up // down), _CUTOFF * min(1, up / down)
    windows = pad(x, (reach, reach + 1)).unfold(-1, 2 * reach + 2, 1)
    taps, parts = torch.arange(-reach, reach + 2, device=x.device), []
    size = max(1, _TAPS_AT_ONCE // (len(taps) * x.shape[:-1].numel()))
    for places in (torch.arange(count, device=x.device) * down).split(size):
        t = band * (taps - (places % up).to(x).unsqueeze(1) / up)
        window = torch.i0(_BETA * (1 - (t / _ZEROS).square()).clamp_min(0).sqrt())
        kernels = torch.sinc(t) * window * (band / float(torch.i0(torch.tensor(_BETA).double())))
        parts.append((windows.index_select(-2, places // up) * kernels).sum(-1))
    return torch.cat(parts, -1)
