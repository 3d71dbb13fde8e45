"""PESQ (Rix et al. 2001) and STOI (Taal et al. 2011), from the packages of those names."""

import warnings
from collections.abc import Callable
from importlib import import_module
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from torchsep import errors
from torchsep.dsp.resampling import resample
from torchsep.errors import InputError
from torchsep.methods.inputs import ArrayLike, as_real, check_finite

_WIDEBAND_RATE, _NARROWBAND_RATE = 16000, 8000
# The C code of PESQ overruns its table at 50 utterances, each of which takes over 0.4 s.
_MAX_PESQ_SECONDS = 20


def pesq(reference: ArrayLike, estimate: ArrayLike, *, sample_rate: int) -> Tensor:
    """(..., time) speech to (...) scores from about 1 to 4.6. Below 16 kHz it is narrowband.

    Over 20 s it is the mean of equal pieces. A score that is not defined, as for silence, is NaN
    and gives a warning.
    """
    package = _package("pesq")
    rate, mode = (
        (_WIDEBAND_RATE, "wb") if sample_rate >= _WIDEBAND_RATE else (_NARROWBAND_RATE, "nb")
    )

    def of_piece(truth: Tensor, guess: Tensor) -> float:
        try:
            return package.pesq(rate, truth.numpy(), guess.numpy(), mode) if truth.any() else np.nan
        except (package.PesqError, ValueError):
            return np.nan

    def score(truth: Tensor, guess: Tensor) -> float:
        count = -(-len(truth) // (_MAX_PESQ_SECONDS * sample_rate))
        truths, guesses = (
            resample(x, sample_rate, rate).tensor_split(count) for x in (truth, guess)
        )
        scores = np.array(list(map(of_piece, truths, guesses)))
        # A piece counts by its speech, so that a long pause does not.
        weights = np.array([float(x.abs().sum()) for x in truths])[known := ~np.isnan(scores)]
        return float(np.average(scores[known], weights=weights)) if known.any() else np.nan

    return _each("PESQ", score, reference, estimate)


def stoi(reference: ArrayLike, estimate: ArrayLike, *, sample_rate: int) -> Tensor:
    """(..., time) speech to (...) intelligibility from 0 to 1, or NaN as for `pesq`."""
    package = _package("pystoi")

    def score(truth: Tensor, guess: Tensor) -> float:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)  # how it says that there is too little
            try:
                return package.stoi(truth.numpy(), guess.numpy(), sample_rate)
            except (RuntimeWarning, ValueError):
                return np.nan

    return _each("STOI", score, reference, estimate)


def check_installed() -> None:
    """Raise the error that either score would, before any long work."""
    _package("pesq")
    _package("pystoi")


def _package(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"{name} is not installed; run: pip install 'torchsep[perceptual]'"
        ) from None


def _each(
    name: str, score: Callable[[Tensor, Tensor], float], reference: ArrayLike, estimate: ArrayLike
) -> Tensor:
    truth, guess = (
        x.detach().cpu().double()
        for x in (as_real("reference", reference), as_real("estimate", estimate))
    )
    if truth.shape != guess.shape or truth.ndim == 0 or truth.numel() == 0:
        raise InputError(
            f"reference has shape {tuple(truth.shape)} and estimate {tuple(guess.shape)}; both "
            "must be the same (..., time)"
        )
    check_finite("reference", truth)
    check_finite("estimate", guess)
    pairs = zip(*(x.reshape(-1, x.shape[-1]) for x in (truth, guess)), strict=True)
    scores = [
        score(a / a.abs().max(), b / b.abs().max()) if a.any() and b.any() else np.nan
        for a, b in pairs
    ]
    if np.isnan(scores).any():
        errors.warn(f"{name} is not defined for a signal with so little speech, and is NaN there")
    return torch.tensor(scores, dtype=torch.double).view(truth.shape[:-1])
