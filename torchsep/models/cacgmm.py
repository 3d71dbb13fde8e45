"""The complex angular central Gaussian mixture model, cACGMM (Ito, Araki and Nakatani 2016).

Masks are (batch, class, bin, frame), and the last class is noise. The classes' priors vary in time
but are shared by all bins, which solves the permutation problem. Their spatial covariances may vary
in time too, for sources that move.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchsep.algebra import alike, power, product, sliding_sum
from torchsep.dsp import matrices as mx
from torchsep.dsp.noise import noise_floor
from torchsep.dsp.stft import WhitenedSTFT
from torchsep.fusion import fused
from torchsep.solvers.loop import State, unroll

_RIDGE = 1e-3
_LOCAL = 0.5
_MIN_FORM = 1e-6
_GATE = 2.0
_BLOCK_SECONDS, _MEMORY_SECONDS = 0.5, 0.8
# A block that attended fully to itself would only confirm its own masks.
_SELF_ATTENTION = 0.03
# Spatial similarity adds at most this much attention to that of nearness in time.
_SIMILARITY_ATTENTION = 0.2


class CACGMM:
    """A cACGMM of one STFT, with a class for steady noise.

    Args:
        data: The STFT.
        powers: (batch, 1, bin, frame): its power before whitening.
        spacing: Hz between its bins.
        gate: Bins over this many times their noise floor are kept from the noise class.

    Attributes:
        over_floor: (batch, 1, bin, frame): the power, over the noise floor of its bin.
    """

    def __init__(self, data: WhitenedSTFT, powers: Tensor, spacing: float, gate: float = 8) -> None:
        self.data, self.powers, self.spacing = data, powers, spacing
        self.directions = directions_of(data)
        self.band = 2 * round(250 / spacing) + 1
        quiet = noise_floor(powers) + 1e-12
        # Where talkers overlap, their bins look diffuse too; but noise is never loud.
        self.gate = -_GATE * (powers / (gate * quiet)).clamp_min(1).log()
        # Digital silence, as in padding, has no direction and is nobody's.
        self.gate = self.gate + 30 * (powers <= 1e-9 * powers.amax(-1, keepdim=True))
        self.over_floor = powers / quiet
        # A bin that holds steady noise alone tells nothing of who is talking.
        bin_snr = (1 - 3 * quiet / (powers.mean(-1, keepdim=True) + 1e-12)).clamp_min(0.01)
        bin_snr = bin_snr * data.audible + 1e-9
        self.bin_weights = bin_snr / bin_snr.sum(2, keepdim=True)

    def activity(self, masks: Tensor) -> Tensor:
        """Each class's share of each frame: (batch, class, 1, frame)."""
        return (masks * self.bin_weights).sum(2, keepdim=True)

    def fit(
        self,
        masks: Tensor,
        n_iter: int,
        allowed: Tensor | None = None,
        local: float = _LOCAL,
        known: Tensor | None = None,
        time_varying: bool = False,
    ) -> Tensor:
        """EM from `masks`. `allowed`, (batch, class, 1, frame), is 0 where a class is silent.

        The share `local` of each prior comes from the neighbouring bins, and the rest from all.
        `known` holds `statistics` from other frames, which the covariances then lean on. With
        `time_varying`, each half second has its own covariances.
        """
        blocks = _Blocks(self.directions, self.spacing) if time_varying else None
        # The loop keeps the bins ahead of the classes, as its products need them.
        bias = pad(self.gate.transpose(1, 2), (0, 0, masks.shape[1] - 1, 0))
        masks = masks.transpose(1, 2).contiguous()
        if allowed is not None:
            allowed = allowed.transpose(1, 2)
            bias, masks = bias + (allowed + 1e-20).log(), masks * allowed
        known = None if known is None else mx.pack(known)
        bin_weights = self.bin_weights.flatten(1).unsqueeze(1)

        def step(state: State) -> State:
            masks, weights = state
            if blocks is not None:
                forms, logdet = blocks.forms(weights)
            else:
                scatter = _scatter(weights, self.directions)
                if known is not None:
                    scatter = known + _times_frames(scatter, masks)
                forms, logdet = _forms(mx.packed_unit_trace(scatter, _RIDGE), self.directions)
            overall = (bin_weights @ masks.flatten(2)).view_as(masks[:, :1]) * (1 - local) + 1e-3
            prior = torch.add(overall, sliding_sum(masks, self.band, 1), alpha=local / self.band)
            return _expectation(forms, logdet, prior, bias, self.data.n_mics)

        return unroll(step, (masks, masks), n_iter).estimate.transpose(1, 2)

    def statistics(self, masks: Tensor, known: Tensor) -> Tensor:
        """(batch, class, mic, mic, bin) covariances, each times its frames. They add up.

        `known` is their sum so far, and sets the weight of each direction (Tyler 1987).
        """
        masks = masks.transpose(1, 2).contiguous()
        total = mx.pack(known) + _times_frames(_scatter(masks, self.directions), masks)
        forms, _ = _forms(mx.packed_unit_trace(total, _RIDGE), self.directions)
        weights = masks / forms.clamp_min(_MIN_FORM)
        return mx.unpack(_times_frames(_scatter(weights, self.directions), masks))


def _scatter(weights: Tensor, directions: Tensor) -> Tensor:
    """(batch, bin, class, frame) weights to packed (batch, class, entry, bin) sums."""
    return product(weights, directions.mT).permute(0, 2, 3, 1).contiguous()


def _times_frames(scatter: Tensor, masks: Tensor) -> Tensor:
    """Those sums, with the number of their class's frames as their trace."""
    return mx.packed_unit_trace(scatter) * masks.sum(-1).mT.unsqueeze(2)


def _forms(covariances: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
    """`z* B⁻¹ z` as (batch, bin, class, frame), and `log det B`, of packed covariances `B`."""
    precisions, logdet = mx.inverse_and_logdet(covariances)
    forms = product(precisions.permute(0, 3, 1, 2).contiguous(), directions)
    return forms, logdet.mT.unsqueeze(-1).contiguous()


@fused
def _expectation(
    forms: Tensor, logdet: Tensor, prior: Tensor, bias: Tensor, n_mics: int
) -> tuple[Tensor, Tensor]:
    """The (batch, bin, class, frame) masks, and each point's weight in the next covariances."""
    forms = forms.clamp_min(_MIN_FORM)
    logits = (bias - logdet).add_(prior.log()).sub_(forms.log(), alpha=n_mics)
    masks = posteriors(logits, 2)
    return masks, masks / forms


class _Blocks:
    """Spatial covariances that vary in time, by attention between blocks of frames.

    A block's covariance is a weighted sum over the blocks that are near in time or spatially
    similar (Ochiai et al. 2023; Fujimura and Scheibler 2023). The first follow a talker who walks.
    The second serve one who stands still or comes back. Unlike in those papers, the attention has
    no learned weights.
    """

    def __init__(self, directions: Tensor, spacing: float) -> None:
        self.n_frames, self.size = directions.shape[-1], max(1, round(2 * spacing * _BLOCK_SECONDS))
        self.n_mics = round(directions.shape[2] ** 0.5)
        self.directions = self._split(directions)
        like = alike(directions)
        times = _BLOCK_SECONDS * torch.arange(self.directions.shape[2], **like)
        gaps = (times.unsqueeze(1) - times).abs()
        self.others = torch.where(gaps > 0, 1, _SELF_ATTENTION).to(gaps)
        self.nearness = (-gaps / _MEMORY_SECONDS).clamp_min(-12).exp()
        self.eye = torch.eye(self.n_mics, **like).view(-1, 1)

    def forms(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """As `_forms`, of the covariances that (batch, bin, class, frame) weights give."""
        sums = product(self._split(weights), self.directions.mT).permute(0, 3, 2, 4, 1)
        sums = sums.contiguous()  # (batch, class, block, entry, bin)
        traces = sums[..., :: self.n_mics + 1, :].sum(-2, keepdim=True)
        directional = torch.addcmul(sums, self.eye, traces, value=-1 / self.n_mics).flatten(3)
        keys = normalize(self.nearness @ normalize(directional, dim=-1), dim=-1)
        similarity = (keys @ keys.mT).clamp_min(0) ** 4
        attention = (self.nearness + _SIMILARITY_ATTENTION * similarity) * self.others
        packed = mx.packed_unit_trace((attention @ sums.flatten(3)).view_as(sums), _RIDGE, 1e-12)
        precisions, logdet = mx.inverse_and_logdet(packed)
        forms = product(precisions.permute(0, 4, 2, 1, 3), self.directions)
        logdet = logdet.permute(0, 3, 2, 1).unsqueeze(-1).expand_as(forms)
        return self._joined(forms), self._joined(logdet)

    def _split(self, x: Tensor) -> Tensor:
        """(batch, bin, row, frame) to (batch, bin, block, row, frame)."""
        blocks = pad(x, (0, -self.n_frames % self.size)).unflatten(-1, (-1, self.size))
        return blocks.transpose(2, 3).contiguous()

    def _joined(self, x: Tensor) -> Tensor:
        """The inverse of that."""
        return x.transpose(2, 3).flatten(3).narrow(-1, 0, self.n_frames)


def guided_posteriors(data: WhitenedSTFT, allowed: Tensor, n_iter: int) -> Tensor:
    """GSS's cACGMM: constant priors in each bin, times (batch, class, 1, frame) 0 or 1.

    The last iteration is not guided, so that a turn's edges may be a little off.
    """
    directions = directions_of(data)

    def step(state: State, allowed: Tensor | float = allowed) -> State:
        masks, forms = state
        covariances = mx.normalised(data.covariances(masks / forms, directions))
        densities, forms = log_densities(data, directions, covariances)
        priors = masks.mean(-1, keepdim=True) * allowed + 1e-30
        return (densities + priors.log()).softmax(1), forms

    masks = (allowed / allowed.sum(1, keepdim=True)).expand(-1, -1, data.n_bins, -1)
    return step(unroll(step, (masks, torch.ones_like(masks)), n_iter).state, 1.0)[0]


def directions_of(data: WhitenedSTFT) -> Tensor:
    """The packed `z z*` of each bin's unit vector `z`."""
    return data.products / (power(data.x).sum(1).unsqueeze(2) + 1e-10)


def log_densities(
    data: WhitenedSTFT, directions: Tensor, covariances: Tensor, ridge: float = _RIDGE
) -> tuple[Tensor, Tensor]:
    """Each class's log density at every point, up to a constant, and the form `z* B⁻¹ z` in it.

    The (batch, class, mic, mic, bin) covariances `B` have unit trace.
    """
    loaded = mx.pack(covariances + mx.identity(covariances) * (ridge / data.n_mics))
    forms, logdet = (x.transpose(1, 2) for x in _forms(loaded, directions))
    forms = forms.clamp_min(_MIN_FORM)
    return torch.add(-logdet, forms.log(), alpha=-data.n_mics), forms


def posteriors(logits: Tensor, dim: int = 1) -> Tensor:
    """The softmax over the classes. It stays above zero, since denormal numbers are slow."""
    return logits.softmax(dim).clamp_min(4e-18)
