"""The statistics that the grouping network and the judge read. None depends on the level."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool1d, normalize, pad

from torchsep.algebra import Scatter, power, side_by_side, sliding_mean
from torchsep.dsp import matrices as mx
from torchsep.dsp.noise import across_bins, noise_floor
from torchsep.frontend import tdoa
from torchsep.hardware import constant
from torchsep.models.cacgmm import CACGMM
from torchsep.models.speaker import band_powers

_BAND_EDGES_HZ = (300, 800, 2000, 4000, 8000)
_PEAK_FRAMES = (4, 16, 48)
# Over these lags the partials of a note stay the same, and those of speech change.
_NOTE_FRAMES = (3, 6)


def peak_activity(activity: Tensor, n_frames: int = 8) -> Tensor:
    """(..., frame) shares to (...): the mean of the largest."""
    smooth = sliding_mean(activity, 3, -1)
    return smooth.topk(min(n_frames, smooth.shape[-1])).values.mean(-1)


@torch.no_grad()
def of_recording(powers: Tensor, speech: Tensor, spacing: float) -> Tensor:
    """(batch, feature), from (batch, 1, bin, frame) powers and their speech mask."""
    powers, speech = (x[:, 0, : int(_BAND_EDGES_HZ[-1] / spacing) + 1] for x in (powers, speech))
    powers = powers / (powers.mean((1, 2), keepdim=True) + 1e-20)
    sizes, salient = powers.sqrt(), _salience(powers / (noise_floor(powers) + 1e-6))
    kept = [_share(speech * x, x, (1, 2)) for x in (powers, sizes, salient)]
    by_frame = (speech * sizes).sum(1) / (sizes.sum(1) + 0.1 * sizes.sum(1).mean(1, True) + 1e-9)
    kept += [peak_activity(by_frame, n) for n in _PEAK_FRAMES]
    levels = (powers[:, : int(2000 / spacing) + 1].mT + 1e-4).log()
    fine = levels - across_bins(levels)
    fine = fine - fine.mean(1, keepdim=True)
    held = [_share(fine * fine.roll(lag, 1), fine.square(), (1, 2)) for lag in _NOTE_FRAMES]
    binary = _share(speech.square() * sizes, speech * sizes, (1, 2))
    values = [*map(_centred, kept), *(5 * x for x in held), _centred(binary)]
    return torch.stack([*values, _log(_share(salient * sizes, sizes, (1, 2)))], -1)


@torch.no_grad()
def of_classes(
    model: CACGMM, masks: Tensor, speech: Tensor, prior_weight: Tensor, delays: Tensor
) -> tuple[Tensor, Tensor]:
    """(batch, class, feature) and (batch, class, class, feature).

    Args:
        model: That the masks are of.
        masks: (batch, class, bin, frame). The last two are localised and diffuse noise.
        speech: (batch, 1, bin, frame): the speech mask.
        prior_weight: (batch,): the weight that the speech mask had in the fit.
        delays: (batch, class - 1, mic): the TDOAs that the classes started from.
    """
    bands, powers = _bands(model), model.powers
    sizes = (powers / (powers.mean((2, 3), keepdim=True) + 1e-20)).sqrt()
    salience, own = _salience(model.over_floor), masks * sizes
    salient = masks * salience
    # Each is (batch, class, band, frame).
    points, amplitude, spoken, pure, onset = (
        bands @ x for x in (salient, own, own * speech, own * masks, own * tdoa.onsets(powers))
    )
    covariances = _covariances(model, salient)
    activity, speaking = (model.activity(x).squeeze(2) for x in (salient, salient * speech))
    frame_share = spoken.sum(2) / (amplitude.sum((1, 2)).unsqueeze(1) + 0.1 * sizes.shape[2])
    energies = (own * own).sum((2, 3)), (own * speech).square().sum((2, 3))
    size, n_classes, n_bins, n_frames = masks.shape
    index = torch.arange(n_classes, device=masks.device)
    constants = 2 / model.data.n_mics, math.log(n_frames / 200), 6 / n_classes - 1
    single = [
        *(_centred(peak_activity(x, n)) for x in (activity, speaking) for n in _PEAK_FRAMES),
        *(_centred(peak_activity(frame_share, n)) for n in _PEAK_FRAMES),
        *(_log(x / (n_bins * n_frames)) for x in energies),
        *(_log(x / (x.amax(1, keepdim=True) + 1e-9)) for x in energies),
        *(_centred(_share(x, amplitude, (2, 3))) for x in (spoken, pure)),
        *(_log(_share(x * x, x, (2,))) for x in (activity, speaking)),
        *(x.to(masks).expand(size, -1) for x in (index == n_classes - 2, index == n_classes - 1)),
        prior_weight.unsqueeze(1).expand(-1, n_classes),
        *(masks.new_full((size, n_classes), x) for x in constants),
        _log(activity.mean(-1)),
    ]
    by_band = [
        *(_log(_share(x, x.sum(1, keepdim=True), (3,))) for x in (points, amplitude)),
        *(_centred(_share(x, amplitude, (3,))) for x in (spoken, pure, onset)),
        _centred(covariances.square().sum(2) @ normalize(bands, p=1, dim=-1).squeeze(1).mT),
    ]

    directions = normalize(covariances, dim=2, eps=1e-6).permute(0, 3, 1, 2)
    overlaps = (salient.transpose(1, 2) @ masks.permute(0, 2, 3, 1)).flatten(2)
    shared, alike = (
        (x @ y).unflatten(2, (n_classes, -1)).movedim(1, -1)
        for x, y in (
            (bands.squeeze(1), overlaps),
            (normalize(bands, p=1, dim=-1).squeeze(1), (directions @ directions.mT).flatten(2)),
        )
    )
    diagonal = shared.diagonal(0, 1, 2).mT.sqrt() + 1e-3
    envelope = amplitude.sum(2).sqrt()
    following = _correlation(envelope, envelope.roll(-2, -1))
    together = [
        *map(_correlation, (activity, speaking, envelope)),
        following,
        following.mT,
        pad(tdoa.likeness(delays, delays), (0, 1, 0, 1)),
    ]
    pairs = [
        2 * alike,
        _log(shared / (diagonal.unsqueeze(1) * diagonal.unsqueeze(2))),
        2 * _correlation(points.transpose(1, 2)).movedim(1, -1),
        2 * torch.stack(together, -1),
    ]
    return torch.cat([torch.stack(single, -1), *by_band], -1), torch.cat(pairs, -1)


@torch.no_grad()
def of_tracks(
    raw: Tensor, voices: Tensor, mixture: Tensor, spacing: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The `profiles`, `tracks`, `pairs` and `sounding` of the judge's `Evidence`.

    Args:
        raw: Complex (batch, track, mic, frame, bin), before the speech network.
        voices: The same, after it.
        mixture: Complex (batch, mic, frame, bin).
        spacing: Hz between the bins.
    """
    whole = power(mixture).sum(1, keepdim=True)
    sounding = (whole.sum(-1).squeeze(1) > 0).to(whole)
    level = whole.sum((2, 3), keepdim=True) / sounding.sum(1).view(-1, 1, 1, 1).clamp_min(1)
    level = level / (_BAND_EDGES_HZ[-1] / spacing + 1) + 1e-20
    powers = torch.cat([power(raw).sum(2), power(voices).sum(2), whole], 1) / level
    # Profiles are coarse: each point is of two frames and four bands.
    bands = avg_pool2d(band_powers(powers, spacing), (2, 4), ceil_mode=True) + 1e-4
    count, top = raw.shape[1], min(int(_BAND_EDGES_HZ[-2] / spacing) + 1, whole.shape[-1])
    before, after, mixed = bands.split([count, count, 1], 1)
    # A row that only pads its item must add nothing to the sum.
    spoken = (after - 1e-4).sum(1, keepdim=True) + 1e-4
    profiles = torch.cat([after, after / before, before / mixed, after / spoken], -1).log()

    before, after, whole = powers[..., :top].split([count, count, 1], 1)
    # Each point counts by the root of its amplitude, so that low frequencies do not decide alone.
    scales = (whole + 1e-3) ** -0.25 * level.rsqrt()
    z = torch.cat([raw[..., :top], mixture[..., :top].unsqueeze(1)], 1) * scales.unsqueeze(2)
    covariances = side_by_side(Scatter(z.permute(0, 1, 4, 2, 3).contiguous())().flatten(3))
    traces = torch.cat([before, whole], 1).mul((whole + 1e-3).rsqrt()).sum(2).unsqueeze(-1)
    own, usual = (covariances / (traces + 1e-6)).split([count, 1], 1)
    groups = _band_groups(whole, top, spacing)
    energies = torch.stack([before.sum((2, 3)), after.sum((2, 3))], -1)
    tracks = [
        _log((energies / (whole.sum((2, 3)).unsqueeze(-1) + 1e-9)).sqrt()),
        _log((energies / (energies.amax(1, keepdim=True) + 1e-9)).sqrt()),
        _centred(own.square().sum(-1) @ groups),
        _log((own - usual).square().sum(-1) @ groups),
    ]

    # Each is (batch, bin, track, any).
    waves = (voices[..., :top] * scales.unsqueeze(2)).permute(0, 4, 1, 2, 3).flatten(3)
    by_bin = side_by_side(waves), (own - usual).transpose(1, 2)
    grams = torch.stack([(x @ x.mT).permute(0, 2, 3, 1) @ groups for x in by_bin], -1).flatten(3)
    norms = (grams.diagonal(0, 1, 2).mT + 1e-9).rsqrt()
    sizes, envelope = (after + 1e-12) ** 0.3, after.sqrt().sum(-1)
    spectrum, loudness = after.sum(2).pow(0.3), tracks[0][..., 1]
    heard = sounding.unsqueeze(1)
    envelope = (envelope - envelope.sum(-1, True) / heard.sum(-1, True).clamp_min(1)) * heard
    directions = normalize(own, dim=-1, eps=1e-9)
    series = (
        (directions - directions.mean(2, keepdim=True)).flatten(2),
        (sizes - sliding_mean(sizes, 9, 3)).flatten(2),
        spectrum - sliding_mean(spectrum, 25, 2),
        envelope,
        sizes.flatten(2),
    )
    units = (normalize(x, dim=-1, eps=1e-4) for x in series)
    together = [*(x @ x.mT for x in units), (2 * (loudness[:, None] - loudness[..., None])).tanh()]
    pairs = grams * norms.unsqueeze(1) * norms.unsqueeze(2), torch.stack(together, -1)
    sounding = max_pool1d(heard, 2, ceil_mode=True).squeeze(1)
    return profiles / 3 + 0.5, torch.cat(tracks, -1), 2 * torch.cat(pairs, -1), sounding


@constant
def _band_groups(like: Tensor, n_bins: int, spacing: float) -> Tensor:
    """(bin, band): the weights of the mean over each band up to 4 kHz."""
    hz = torch.arange(n_bins, device=like.device) * spacing
    below = torch.stack([hz < edge for edge in (60, *_BAND_EDGES_HZ[:-1])], 1).to(like)
    return normalize(below.diff(dim=1), p=1, dim=0)


def _bands(model: CACGMM) -> Tensor:
    """(batch, 1, band, bin): 1 where an audible bin lies in a band."""
    hz = torch.arange(model.data.n_bins, device=model.powers.device) * model.spacing
    below = torch.stack([hz < edge for edge in (0, *_BAND_EDGES_HZ)]).to(model.powers)
    return below.diff(dim=0) * model.data.audible.mT


def _covariances(model: CACGMM, weights: Tensor) -> Tensor:
    """(batch, class, entry, bin): each class less white noise. A point source has norm 1."""
    n_mics = model.data.n_mics
    unit = mx.normalised(model.data.covariances(weights + 1e-6, model.directions))
    return mx.pack(unit - mx.identity(unit) * (mx.trace(unit) / n_mics)) / math.sqrt(1 - 1 / n_mics)


def _salience(over_floor: Tensor) -> Tensor:
    """Near 1 well above the noise floor, and near 0 at it."""
    return over_floor / (over_floor + 20)


def _share(part: Tensor, whole: Tensor, dims: tuple[int, ...]) -> Tensor:
    return part.sum(dims) / (whole.sum(dims) + 1e-3)


def _correlation(one: Tensor, other: Tensor | None = None) -> Tensor:
    """(..., class, frame) to (..., class, class)."""
    units = [
        normalize(x - x.mean(-1, keepdim=True), dim=-1, eps=1e-4)
        for x in (one, one if other is None else other)
    ]
    return units[0] @ units[1].mT


def _centred(share: Tensor) -> Tensor:
    return 4 * share - 1.5


def _log(share: Tensor) -> Tensor:
    return (share + 1e-3).log() / 1.5 + 1.5
