"""BSS Eval (Vincent, Gribonval and Févotte 2006) and the scale-invariant SDR."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import repeat

import fast_bss_eval
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import pad

from torchsep.errors import InputError
from torchsep.methods.inputs import ArrayLike, as_real, check_finite
from torchsep.operators import Convolution, fast_length

LIMIT_DB = 100.0
MAX_SIGNALS = 32


@dataclass(frozen=True)
class Scores:
    """One value for each reference, (..., source), within ±`LIMIT_DB`.

    Attributes:
        sdr: Signal to distortion.
        sir: Signal to interference.
        sar: Signal to artefacts.
        si_sdr: Scale-invariant SDR, which forgives a gain but no filter.
        permutation: The index of the estimate that each reference was scored against.
        isr: Image to spatial distortion; for images only.
        sdr_improvement: The SDR, less that of the mixture, if that was given.
        si_sdr_improvement: The same for the SI-SDR.
    """

    sdr: Tensor
    sir: Tensor
    sar: Tensor
    si_sdr: Tensor
    permutation: Tensor
    isr: Tensor | None = None
    sdr_improvement: Tensor | None = None
    si_sdr_improvement: Tensor | None = None


def evaluate(
    reference: ArrayLike,
    estimate: ArrayLike,
    *,
    permute: bool = False,
    taps: int = 512,
    mixture: ArrayLike | None = None,
) -> Scores:
    """Score (..., source, time) estimates. A silent one scores `-LIMIT_DB`.

    Args:
        reference: The true sources; (time,) is one source.
        estimate: Of the same shape.
        permute: Match estimates to references in the order of the best mean SIR.
        taps: Length of the filter that is forgiven; short signals get a shorter one.
        mixture: (..., time) at the reference microphone, for the improvements over it.
    """
    return _score_batch(_score_sources, reference, estimate, mixture, 2, permute, taps)


def evaluate_images(
    reference: ArrayLike,
    estimate: ArrayLike,
    *,
    permute: bool = False,
    taps: int = 512,
    mixture: ArrayLike | None = None,
) -> Scores:
    """Score (..., source, mic, time) images, as `evaluate` does sources.

    The SDR of an image forgives nothing; the ISR measures the part that a filter explains.
    `mixture` is (..., mic, time).
    """
    return _score_batch(_score_images, reference, estimate, mixture, 3, permute, taps)


def _score_batch(
    score: Callable[[Tensor, Tensor, Tensor | None, bool, int], dict[str, Tensor]],
    reference: ArrayLike,
    estimate: ArrayLike,
    mixture: ArrayLike | None,
    axes: int,
    permute: bool,
    taps: int,
) -> Scores:
    truth, guess = (
        x.detach().double().reshape((1,) * (axes - x.ndim) + x.shape)
        for x in (as_real("reference", reference), as_real("estimate", estimate))
    )
    layout = "(..., source, time)" if axes == 2 else "(..., source, mic, time)"
    item, count = truth.shape[-axes:], truth.shape[-axes:-1].numel()
    if truth.shape != guess.shape or truth.numel() == 0 or count > MAX_SIGNALS or taps < 1:
        raise InputError(
            f"reference has shape {tuple(truth.shape)}, estimate {tuple(guess.shape)} and taps is "
            f"{taps}; both must be the same {layout}, with 1 to {MAX_SIGNALS} signals an item"
        )
    check_finite("reference", truth)
    check_finite("estimate", guess)
    silent = (truth.flatten(1 - axes) == 0).all(-1).nonzero()
    if len(silent):
        raise InputError(
            f"reference {int(silent[0, -1]) + 1} is silent, so no ratio to it is defined; "
            "leave that source out"
        )
    taps = max(1, min(taps, item[-1] // (2 * count)))
    befores: Iterable[Tensor | None] = repeat(None)
    if mixture is not None:
        heard, wanted = as_real("mixture", mixture).to(truth), truth.select(-axes, 0).shape
        if heard.shape != wanted:
            raise InputError(f"mixture has shape {tuple(heard.shape)}; pass {tuple(wanted)}")
        check_finite("mixture", heard)
        befores = heard.detach().reshape(-1, 1, *item[1:])
    each = zip(truth.reshape(-1, *item), guess.to(truth).reshape(-1, *item), befores, strict=False)
    rows = [score(*signals, permute, taps) for signals in each]
    shape = truth.shape[: 1 - axes]
    return Scores(**{x: torch.stack([row[x] for row in rows]).view(shape) for x in rows[0]})


def worst_quarter(values: ArrayLike) -> float:
    """The mean of the lowest quarter of all the values, or the lowest if they are under four."""
    ordered = torch.as_tensor(values).flatten().double().sort().values
    return float(ordered[: max(1, len(ordered) // 4)].mean())


def _score_sources(
    truth: Tensor, guess: Tensor, heard: Tensor | None, permute: bool, taps: int
) -> dict[str, Tensor]:
    # The mixture is scored as one more estimate, since solving for the references takes longest.
    count, guess = len(truth), guess if heard is None else torch.cat([guess, heard])
    truth, guess = _unit_norm(truth), _unit_norm(guess)  # fast_bss_eval clamps small norms
    # In NumPy, since torch's batched LU fails on a CPU once its number of threads has been set.
    cosines = fast_bss_eval.numpy.metrics.square_cosine_metrics(
        truth.numpy(force=True),
        guess.numpy(force=True),
        filter_length=taps,
        load_diag=1e-12,
        pairwise=True,
    )
    own, total = (truth.new_tensor(x) for x in cosines)
    total = torch.maximum(total, own)
    sir = _decibels(own, total - own)
    order, sdr = _best_order(sir[:, :count], permute), _decibels(own, 1 - own)
    chosen = torch.arange(count), order
    scores = {
        "sdr": sdr[chosen],
        "sir": sir[chosen],
        "sar": _decibels(total, 1 - total)[chosen],
        "si_sdr": _si_sdr(truth, guess[order]),
        "permutation": order,
    }
    if heard is None:
        return scores
    before = sdr[:, count], _si_sdr(truth, guess[count:])
    return _with_improvements(scores, *before)


def _with_improvements(scores: dict[str, Tensor], sdr: Tensor, si_sdr: Tensor) -> dict[str, Tensor]:
    gains = {
        "sdr_improvement": scores["sdr"] - sdr,
        "si_sdr_improvement": scores["si_sdr"] - si_sdr,
    }
    return scores | gains


def _score_images(
    truth: Tensor, guess: Tensor, heard: Tensor | None, permute: bool, taps: int
) -> dict[str, Tensor]:
    def energy(x: Tensor) -> Tensor:
        return x.square().sum((-2, -1))

    if heard is not None:
        plain = _decibels(energy(truth), energy(heard - truth))
        scaled = _si_sdr(_unit_norm(truth.flatten(1)), _unit_norm(heard.flatten(1)))
        return _with_improvements(_score_images(truth, guess, None, permute, taps), plain, scaled)
    flat, shape = guess.flatten(0, 1), guess.shape[:2]
    basis = _unit_norm(truth.flatten(1)).view_as(truth)
    total = project(basis.flatten(0, 1), flat, taps).unflatten(0, shape)
    own = torch.stack([project(image, flat, taps).unflatten(0, shape) for image in basis])
    order = _best_order(_decibels(energy(own), energy(total - own)), permute)
    own, total = own[torch.arange(len(order)), order], total[order]
    truth, guess = pad(truth, (0, taps - 1)), pad(guess[order], (0, taps - 1))
    return {
        "sdr": _decibels(energy(truth), energy(guess - truth)),
        "isr": _decibels(energy(truth), energy(own - truth)),
        "sir": _decibels(energy(own), energy(total - own)),
        "sar": _decibels(energy(total), energy(guess - total)),
        "si_sdr": _si_sdr(_unit_norm(truth.flatten(1)), _unit_norm(guess.flatten(1))),
        "permutation": order,
    }


def _unit_norm(x: Tensor) -> Tensor:
    x = x / x.abs().amax(-1, keepdim=True).clamp_min(1e-300)
    return torch.nn.functional.normalize(x, dim=-1)


def _si_sdr(truth: Tensor, guess: Tensor) -> Tensor:
    explained = (truth * guess).sum(-1).square()
    return _decibels(explained, 1 - explained)


def _decibels(signal: Tensor, error: Tensor) -> Tensor:
    ratio = signal.clamp_min(0) / error.clamp_min(1e-300)
    return (10 * ratio.log10()).clamp(-LIMIT_DB, LIMIT_DB)


def _best_order(sir: Tensor, permute: bool) -> Tensor:
    """For (reference, estimate) scores, the estimate of each reference."""
    order = linear_sum_assignment(sir.cpu(), maximize=True)[1] if permute else range(len(sir))
    return torch.tensor(list(order), device=sir.device)


def project(basis: Tensor, signals: Tensor, taps: int) -> Tensor:
    """The closest that filtering and summing `basis` comes to each of `signals`.

    Shapes: (channel, time) and (count, time) to (count, time + taps - 1).
    """
    n = fast_length(basis.shape[-1] + taps)
    spectra = torch.fft.rfft(basis, n)
    lags = torch.arange(taps, device=basis.device)
    auto = torch.stack(
        [torch.fft.irfft(row.conj() * spectra, n)[:, lags[:, None] - lags] for row in spectra]
    )
    system = auto.transpose(1, 2).reshape(len(basis) * taps, -1)
    targets = torch.fft.rfft(signals, n)
    cross = torch.stack([torch.fft.irfft(row.conj() * targets, n)[:, :taps] for row in spectra])
    # The channels of a panned source are copies of one another, so the system may be singular.
    system.diagonal().add_(1e-11 * system.diagonal().mean())
    filters = torch.linalg.solve(system, cross.transpose(1, 2).flatten(0, 1))
    return Convolution(filters.T.unflatten(1, (-1, taps)), basis.shape[-1]).forward(basis)


def snr(truth: Tensor, estimate: Tensor) -> Tensor:
    """Of (..., time), in dB. It forgives neither a gain nor a filter."""
    error = (truth - estimate).square().sum(-1).clamp_min(1e-20)
    return 10 * (truth.square().sum(-1) / error).log10()


def linear_snr(truth: Tensor, mixture: Tensor) -> Tensor:
    """`snr` of the sums of (..., mic, time) channels that are closest to (..., source, time)."""
    return snr(truth, truth @ torch.linalg.pinv(mixture) @ mixture)
