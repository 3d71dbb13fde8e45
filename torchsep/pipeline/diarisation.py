"""The first pass over a conversation: the model runs on blocks, and their sources are linked.

Each source of a block leaves a segment: its activity, a speaker embedding, and spatial statistics.
One clustering links the segments into speakers, unless given turns have named them. The second pass
then separates chunks under those turns, and starts from each speaker's covariance at that time.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchsep import errors, hardware
from torchsep.algebra import Scatter, loaded, power, take_rows
from torchsep.dsp import matrices as mx
from torchsep.dsp.noise import noise_floor
from torchsep.dsp.signals import fit_length
from torchsep.dsp.stft import WhitenedSTFT, gabor_frame, principal_axes
from torchsep.frontend import reference
from torchsep.frontend.handovers import handed_over
from torchsep.frontend.linking import Segment, link, seatmates, speech_probability
from torchsep.frontend.tdoa import onsets
from torchsep.frontend.turns import Turns, TurnsWithPriors, joined, speaker_names, step_count
from torchsep.methods.result import Separation
from torchsep.models.cacgmm import directions_of
from torchsep.models.speaker import bands_of
from torchsep.pipeline.clustering import GUIDED_WINDOW_MS
from torchsep.pipeline.inspection import channel_gains
from torchsep.pipeline.summary import AT_THE_LIMIT, NOBODY, not_found
from torchsep.precision import full_precision

if TYPE_CHECKING:
    from torchsep.pipeline.auto import Auto

_BYTES_PER_SAMPLE = 300
_TOP_HZ, _SIGNATURE_HZ = 8000, (200, 7000)
# Bins this many times above the noise floor hold reverberation, and not noise.
_OVER_THE_FLOOR = 8
# A segment's weight in a chunk's covariances decays with this time constant, down to a floor.
_MEMORY_SECONDS, _DISTANT_WEIGHT = 20, 0.02
# This is the prior activity of a speaker outside the turns that the first pass found.
_MISSED_TURN_PRIOR = 0.6
_ONE_SPEAKER = (
    "only one speaker was found in the whole recording; if there are more, give their number or "
    "their turns"
)


class Basis:
    """Coordinates for the spatial statistics of a whole recording, in which its room is white.

    Between onsets the room rings, much alike for every source. Whitening by that sound leaves what
    differs between sources, on an array of any size. `sample`, (mic, time), is from all over.
    """

    def __init__(self, sample: Tensor, rate: int, most_channels: int) -> None:
        self.rate, self.gains = rate, channel_gains(sample, rate).unsqueeze(1)
        by_bin = self.stft(sample).permute(2, 0, 1).contiguous()
        axes = principal_axes(by_bin, min(int((self.gains > 0).sum()), most_channels))
        by_bin = axes.mH @ by_bin
        powers = power(by_bin).mean(1, keepdim=True)
        loud = powers > _OVER_THE_FLOOR * noise_floor(powers)
        diffuse = Scatter(by_bin * (powers + 1e-12).rsqrt())(
            (1 - onsets(powers)) ** 4 * (loud + 0.01)
        )
        root = torch.linalg.cholesky_ex(loaded(diffuse, 1e-3)).L
        self.whitening = torch.linalg.solve_triangular(root, axes.mH, upper=False)
        levels = torch.where(self.gains > 0, self.gains.max() / self.gains, 0).float()
        #: Complex (bin, mic, channel): back to the microphones, as they were recorded.
        self.colour = levels * (axes @ root)

    def stft(self, audio: Tensor) -> Tensor:
        """(..., mic, time) to complex (..., mic, frame, bin), with the channels levelled."""
        x = (audio * self.gains).float()
        frame = gabor_frame(x, self.rate, GUIDED_WINDOW_MS)
        self.spacing = self.rate / frame.size
        return frame(x)[..., : int(_TOP_HZ / self.spacing) + 1]

    def statistics(self, images: Tensor, mixtures: Tensor) -> tuple[Tensor, Tensor]:
        """Packed (block, source, bin, entry) covariances of all of an image, and of its onsets."""
        z = self.stft(mixtures)
        white = (self.whitening @ z.permute(0, 3, 1, 2).contiguous()).permute(0, 2, 3, 1)
        directions, whole = directions_of(WhitenedSTFT(white, False)), power(z).sum(1).mT
        own = torch.stack([power(self.stft(x)).sum(1).mT for x in images.unbind(1)], 2)
        whole = whole.unsqueeze(2)
        masks = (own / (whole + 1e-12)).clamp_max(1)
        covariances, direct = (
            (x @ directions.mT).transpose(1, 2) for x in (masks, masks * onsets(whole))
        )
        eye = torch.eye(white.shape[1], device=z.device).flatten()
        direct = direct[:, :, slice(*(int(hz / self.spacing) for hz in _SIGNATURE_HZ))]
        return covariances, direct - eye * (direct @ eye).unsqueeze(-1) / white.shape[1]


@dataclass(frozen=True)
class Diarisation:
    """What the first pass found.

    Attributes:
        turns: Those that were found or given.
        segments: Each speaker's.
        basis: Of their statistics.
        doubts: (speaker,), as in `TurnsWithPriors`.
    """

    turns: Turns
    segments: Sequence[Sequence[Segment]]
    basis: Basis
    doubts: Tensor

    def between(self, start: float, end: float) -> TurnsWithPriors:
        """The turns of those seconds, and the covariances then of those who may speak."""
        turns, colour = self.turns.between(start, end), self.basis.colour
        sums = torch.zeros(len(turns.speakers), len(colour), colour.shape[-1] ** 2)
        each = zip(sums, turns.speakers, self.segments, self.doubts, strict=True)
        for total, speaker, own, doubt in each:
            gaps = [max(start - x.spans[-1][1], x.spans[0][0] - end, 0) for x in own]
            speaks = any(turn.speaker == speaker for turn in turns)
            if gaps and (speaks or (doubt and min(gaps) < _MEMORY_SECONDS)):
                for gap, segment in zip(gaps, own, strict=True):
                    weight = math.exp(-gap / _MEMORY_SECONDS) + _DISTANT_WEIGHT / len(own)
                    total.add_(segment.covariance, alpha=weight)
        covariances = mx.normalised(mx.unpack(sums.to(colour.device).mT)).movedim(-1, 1)
        with full_precision(colour):
            roots = colour @ torch.linalg.cholesky_ex(loaded(covariances, 1e-3)).L
        roots = roots * sums.flatten(1).any(1).view(-1, 1, 1, 1).to(roots)
        speech = torch.tensor([speech_probability(own) if own else 1.0 for own in self.segments])
        return TurnsWithPriors(turns.turns, turns.speakers, roots, speech, self.doubts)

    def references(self, method: Auto) -> Tensor:
        """The (speaker,) microphones at which the tracks are taken throughout."""
        live = (self.basis.gains > 0).T.cpu()
        nothing = torch.zeros(live.shape[1], dtype=torch.double)
        energies = torch.stack([sum((x.energies for x in own), nothing) for own in self.segments])
        energies = pad(energies / energies.max().clamp_min(1e-300), (0, 0, 0, 1)).unsqueeze(0)
        usual = torch.where(live[0, method.ref_mic], method.ref_mic, live.byte().argmax()).view(
            1, 1
        )
        mics = reference.choose(energies, live, method.rule, usual, method.config.far_mic_db)
        if method.rule is None and (mics != usual).any():
            errors.warn(reference.far_apart())
        return mics[0]


def diarise(
    method: Auto, sample: Tensor, blocks: Iterable[Separation], given: Turns | None
) -> Diarisation:
    """From the results of the first pass on consecutive blocks. `sample` is (mic, time)."""
    with full_precision(sample):
        basis = Basis(sample, method.sample_rate, method.config.most_channels)
        segments = _segments(method, basis, iter(blocks))
    if given is not None:
        named = [[x for x in segments if x.row == row] for row in range(len(given.speakers))]
        return Diarisation(given, named, basis, torch.zeros(len(named)))
    counting, limit = method.n_sources == "auto", method.config.most_sources
    count = None if counting else method.count_sources(sample, None)
    speakers, n_sure = link(segments, count, method.keep, method.config)
    unusual = {0: NOBODY, 1: _ONE_SPEAKER, limit: AT_THE_LIMIT.format(limit)}
    if counting and len(speakers) in unusual:
        errors.warn(unusual[len(speakers)])
    if method.stated is not None and n_sure < method.stated:
        errors.warn(not_found(method.stated - n_sure, method.stated))
    speakers += [[]] * (0 if count is None else count - len(speakers))
    mates = seatmates(speakers, method.config)
    speakers = handed_over(speakers, mates, method.speaker)
    names = tuple(speaker_names(len(speakers)))
    spans = (joined(span for x in own for span in x.spans) for own in speakers)
    turns = Turns.of((name, *span) for name, own in zip(names, spans, strict=True) for span in own)
    # Only their turns tell seatmates apart.
    doubts = _MISSED_TURN_PRIOR * ~mates.any(1)
    return Diarisation(Turns(turns.turns, names), speakers, basis, doubts)


def _segments(method: Auto, basis: Basis, blocks: Iterable[Separation]) -> list[Segment]:
    """The blocks' segments, on the host and in half precision. Blocks are batched as they fit."""
    rate, position, size = method.sample_rate, 0, 1
    segments = list[Segment]()
    while group := list(islice(blocks, size)):
        lengths = [block.images.shape[-1] for block in group]
        starts = [(position + sum(lengths[:k])) / rate for k in range(len(group))]
        position += sum(lengths)
        rows, images, mixtures, activity, voices = _stacked(group, rate)
        size = hardware.items_at_once(_BYTES_PER_SAMPLE * mixtures[0].numel(), mixtures)
        energies = hardware.precise(images).square().sum(-1)
        levelled = (images * basis.gains).square().sum(-1)
        nearest = one_hot(levelled.argmax(-1), images.shape[2]) * basis.gains.T
        tracks = (nearest.unsqueeze(2) @ images).squeeze(2).float()
        covariances, signatures = (x.half() for x in basis.statistics(images, mixtures))
        bands = bands_of(tracks, rate)
        found = (
            method.speaker.embed(tracks, rate, activity),
            signatures,
            covariances,
            energies,
            bands.bfloat16(),
        )
        on_host = [x.cpu() for x in (activity, voices, *found)]
        for block, (start, own) in enumerate(zip(starts, rows, strict=True)):
            for place, row in enumerate(own):
                steps, voice, *tensors = (x[block, place] for x in on_host)
                spans = [
                    (start + a, start + b) for _, a, b in Turns.from_activity(steps[None], "a")
                ]
                if spans:
                    rest: Any = *map(torch.clone, tensors), start
                    segments.append(Segment(row, spans, float(voice), *rest))
    return segments


def _stacked(
    blocks: Sequence[Separation], rate: int
) -> tuple[list[list[int]], Tensor, Tensor, Tensor, Tensor]:
    """The rows that sound in each block; and their images, mixtures, activity and `speech`."""
    length = max(block.images.shape[-1] for block in blocks)
    n_rows = max(len(block.images) for block in blocks)

    def stack(name: str, size: int | None = None) -> Tensor:
        each = [getattr(block, name) for block in blocks]
        each = [x if size is None else fit_length(x, size) for x in each]
        return torch.stack([pad(x, (0, 0) * (x.ndim - 1) + (0, n_rows - len(x))) for x in each])

    images, activity = stack("images", length), stack("activity", step_count(length, rate))
    mixtures = images.sum(1) + torch.stack([fit_length(x.noise, length) for x in blocks])  # type: ignore[arg-type]
    mixtures = mixtures - mixtures.mean(-1, keepdim=True) * mixtures.any(1, keepdim=True)
    rows = [[k for k, flag in enumerate(own) if flag] for own in activity.any(-1).tolist()]
    width = max(1, *map(len, rows))
    order = (~activity.any(-1)).byte().argsort(dim=1, stable=True)[:, :width]
    images, activity, voices = (take_rows(x, order) for x in (images, activity, stack("speech")))
    return rows, images, mixtures, activity, voices
