"""The online separator: a recursive cACGMM, which fits of the last seconds keep on course.

Each step takes two frames of 128 ms. The fast path shares out their bins by the covariances so
far, and applies a multichannel Wiener filter and the speech network. Every few steps a slow path
clusters the last seconds afresh (after Nugraha et al. 2022), and recognises the talkers by their
TDOAs. That finds newcomers, follows walkers, and corrects mistakes.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn.functional import pad

from torchsep.algebra import per_item, power, sliding_mean, take_rows
from torchsep.config import Config
from torchsep.dsp import matrices as mx
from torchsep.dsp.signals import unit_power
from torchsep.dsp.stft import WhitenedSTFT, gabor_frame, window_size_within
from torchsep.frontend import tdoa
from torchsep.frontend.features import peak_activity
from torchsep.models import cacgmm, wiener
from torchsep.models.binwise import best_permutation
from torchsep.models.speech import WINDOW_MS
from torchsep.operators.gabor import shared_frame
from torchsep.pipeline.clustering import Clustering
from torchsep.pipeline.initialisation import Candidates, Initialisation
from torchsep.pipeline.state import State

# The latency is three hops.
_MAX_HOP_MS = 66
# These reach to about 8 kHz. Higher bins get the gain of the octave below.
_MAX_BINS = 1024
# The speech network looks back on this many hops.
_CONTEXT_HOPS = 10
# A refit looks back on this many hops.
KEPT_HOPS = 40
# Each of the first steps refits, and later ones do at this interval.
_REFIT_STEPS, _FIRST_STEPS = 4, 8
# Each talker's covariance remembers this many frames of their speech.
_REMEMBERED_FRAMES = 60
_RIDGE = 1e-4
_NOISE_PRIOR = 0.2
# A talker's TDOAs are at least this similar from one refit to the next.
_SAME_TALKER_SIMILARITY = 0.5
# A class is active in a frame if it holds this share of the bins.
_ACTIVE_SHARE = 0.22
# A source needs this peak share of the bins to take a free output, or one that is in use.
_NEW_TALKER_PEAK, _REPLACING_TALKER_PEAK = 0.28, 0.63
# The grouping network's probability of a talker raises that share by up to this much.
_PRESENCE_WEIGHT = 0.5
# These are the weights of a refit in the short and the long running mean of the TDOAs.
_FAST_UPDATE, _SLOW_UPDATE = 0.6, 0.04
_LONG_TERM_WEIGHT = 3


@dataclass(frozen=True)
class Memory:
    """The state that a stream carries from step to step.

    Attributes:
        mixture: (batch, mic, time): the last seconds.
        speech: (batch, 1, bin, frame): how much of each of their bins was speech at the last refit.
        statistics: Complex (batch, source + 1, mic, mic, bin) of the cACGMM; the last is noise.
        delays: (batch, source, mic): a running mean of each talker's TDOAs.
        long_term_delays: A far slower mean, which tells a seated talker from one who passes by.
        taken: (batch, source): whether an output has its talker.
        tracks: (batch, source, time): the Wiener filter's output; its last hop is half done.
        steps: Taken so far.
    """

    mixture: Tensor
    speech: Tensor
    statistics: Tensor
    delays: Tensor
    long_term_delays: Tensor
    taken: Tensor
    tracks: Tensor
    steps: int = 0

    def only(self, kept: Tensor) -> "Memory":
        """With all forgotten that the streams have heard which are false in (batch,) `kept`."""
        own = {k: x * per_item(kept, x) for k, x in vars(self).items() if isinstance(x, Tensor)}
        return Memory(**own, steps=self.steps)


class Online:
    """Steps from one `Memory` to the next. A step takes `2 * hop` samples, and is `hop` late."""

    def __init__(
        self, initialise: Initialisation, n_sources: int, rate: int, config: Config
    ) -> None:
        self.initialise, self.rate, self.config = initialise, rate, config
        self.n_sources, self.network = n_sources, initialise.speech
        self.hop = window_size_within(_MAX_HOP_MS, rate)
        self.n_bins = min(self.hop, _MAX_BINS) + 1

    def start(self, like: Tensor) -> Memory:
        """The memory of (batch, mic, time) streams that have heard nothing."""
        (size, n_mics, _), count, zeros = like.shape, self.n_sources, like.new_zeros
        return Memory(
            zeros(size, n_mics, KEPT_HOPS * self.hop),
            zeros(size, 1, self.n_bins, KEPT_HOPS + 1),
            zeros(size, count + 1, n_mics, n_mics, self.n_bins) + 0j,
            zeros(size, count, n_mics),
            zeros(size, count, n_mics),
            zeros(size, count) > 0,
            zeros(size, count, _CONTEXT_HOPS * self.hop),
        )

    def with_microphones(self, memory: Memory, recent: Tensor, origins: Tensor) -> Memory:
        """After a change of microphones, whose last seconds are the (batch, mic, time) `recent`.

        Each channel takes over the statistics of the one that (batch, mic) `origins` names.
        """
        rows = origins.unsqueeze(1)
        statistics = memory.statistics.take_along_dim(rows[..., None, None], 2)
        return replace(
            memory,
            mixture=recent,
            statistics=statistics.take_along_dim(rows[:, :, None, :, None], 3),
            delays=memory.delays.take_along_dim(rows, 2),
            long_term_delays=memory.long_term_delays.take_along_dim(rows, 2),
        )

    def step(self, memory: Memory, block: Tensor) -> tuple[Memory, Tensor]:
        """(batch, mic, 2 * hop) to (batch, source, 2 * hop), at the first microphone."""
        hop, mixture = self.hop, torch.cat([memory.mixture[..., 2 * self.hop :], block], -1)
        memory = replace(memory, mixture=mixture, steps=memory.steps + 1)
        if block.shape[1] == 1:
            return memory, self.enhanced(mixture)
        if memory.steps <= _FIRST_STEPS or memory.steps % _REFIT_STEPS == 0:
            memory = self._refit(memory, 1 if memory.steps <= _FIRST_STEPS else _REFIT_STEPS)
        recent, level = unit_power(
            mixture[..., -_CONTEXT_HOPS * hop :], (1, 2), _CONTEXT_HOPS * hop
        )
        frame = shared_frame(block, 3 * hop, 2 * hop)
        statistics, z = self._filter(memory, frame(recent[..., -3 * hop :])[..., 1:3, :])
        # Until somebody is found, the first output has the mixture.
        first = torch.arange(self.n_sources, device=block.device) == 0
        stands_in = (first & ~memory.taken.any(1, keepdim=True)).unsqueeze(-1)
        whole = frame.adjoint(pad(frame(recent[:, :1, -3 * hop :])[..., 1:3, :], (0, 0, 1, 1)))
        new = (frame.adjoint(pad(z, (0, 0, 1, 1))) + stands_in * whole) * level
        tracks = pad(memory.tracks, (-2 * hop, 2 * hop)) + pad(new, ((_CONTEXT_HOPS - 3) * hop, 0))
        heard = torch.cat([recent[:, :1, :-hop], whole[..., -hop:]], -1)
        # In the model too, the second pass is the one that follows a Wiener filter.
        voices = self._voices(tracks / level, heard, 2)[..., -3 * hop : -hop] * level
        open_ = stands_in | memory.taken.unsqueeze(-1)
        return replace(memory, statistics=statistics, tracks=tracks), voices * open_

    def _filter(self, memory: Memory, z: Tensor) -> tuple[Tensor, Tensor]:
        """The fast path: new statistics, and (batch, mic, frame, bin) as each source's STFT."""
        data, count = WhitenedSTFT(z[..., : self.n_bins], decorrelate=False), self.n_sources
        directions, eye = cacgmm.directions_of(data), mx.identity(memory.statistics)
        covariances = mx.normalised(memory.statistics + 1e-2 * eye) + _RIDGE * eye
        densities, forms = cacgmm.log_densities(data, directions, covariances, ridge=0)
        priors = pad(memory.taken.to(forms), (0, 1), value=_NOISE_PRIOR)[..., None, None]
        masks = odds = cacgmm.posteriors((priors + 1e-30).log() + densities)
        for _ in range(3):
            shares = masks.mean(2, keepdim=True)
            masks = odds * (shares + sliding_mean(masks, 65, 2) + 2e-3)
            masks = masks / masks.sum(1, keepdim=True)
        # A silent talker's covariance is not updated, or noise would slowly replace it.
        weights = masks * (shares > _ACTIVE_SHARE) / forms
        total = memory.statistics + data.covariances(weights, directions) * (2 * data.n_mics)
        total = total * (_REMEMBERED_FRAMES / mx.trace(total).clamp_min(_REMEMBERED_FRAMES))

        powers = masks * forms * power(data.x).sum(1, keepdim=True) / data.n_mics
        rows = covariances[:, :count, 0].permute(0, 3, 1, 2) * data.colour[:, 0, 0, :, None, None]
        innovations = wiener.innovations(data.x, covariances, powers)
        low = (rows @ innovations) * powers[:, :count].transpose(1, 2)
        gains = masks[:, :count, self.n_bins // 2 :].mean(2).unsqueeze(-1)
        return total, torch.cat([low.permute(0, 2, 3, 1), gains * z[:, :1, :, self.n_bins :]], -1)

    def _voices(self, tracks: Tensor, mixture: Tensor, index: int) -> Tensor:
        """That pass of the speech network over each of (batch, source, time)."""
        frame = gabor_frame(tracks, self.rate, WINDOW_MS)
        own, spacing = frame(tracks).split(1, 1), self.rate / frame.size
        voices = self.network(own, own, frame(mixture), spacing, index)
        return frame.adjoint(torch.cat([*voices], 1))

    def enhanced(self, mixture: Tensor) -> Tensor:
        """A step's speech in one microphone's (batch, 1, time) memory."""
        mixture = mixture[..., -_CONTEXT_HOPS * self.hop :]
        unit, level = unit_power(mixture, (1, 2), mixture.shape[-1])
        frame = gabor_frame(unit, self.rate, WINDOW_MS)
        z = frame(unit)
        first = frame.adjoint(z * self.network.mixture_mask(z, self.rate / frame.size))
        return self._voices(first, unit, 1)[..., -3 * self.hop : -self.hop] * level

    def _refit(self, memory: Memory, steps: int) -> Memory:
        """The slow path, `steps` after the last one."""
        count, hop, config = self.n_sources, self.n_bins - 1, self.config
        length, rate = KEPT_HOPS * hop, round(self.rate * hop / self.hop)
        unit = unit_power(memory.mixture, (1, 2), memory.mixture[0].numel())[0]
        unit = unit if hop == self.hop else irfft(rfft(unit), length) * (hop / self.hop)
        last = unit[..., -(2 * steps + 6) * hop :]
        frame = shared_frame(last, last.shape[-1], 2 * hop)
        fresh = self.network.presence(last, rate, frame)[..., 3:]
        speech = torch.cat([memory.speech[..., 2 * steps : -4], fresh], -1)

        state = State.of(unit, rate, config=config)
        clustering = Clustering(state, 0, 2000 * hop / rate, least=unit.shape[1])
        model, (masks, delays, talkers) = clustering.model, self._talkers(clustering, speech)
        # Of several who speak at once, each holds few bins. The grouping network still knows them.
        activity = model.activity(masks[:, :count] * speech).squeeze(2)
        activity = activity * (1 + _PRESENCE_WEIGHT * talkers.unsqueeze(-1))
        peaks = peak_activity(activity)
        alike = tdoa.likeness(memory.delays, delays)
        seated = _LONG_TERM_WEIGHT * tdoa.likeness(memory.long_term_delays, delays).clamp_min(0)
        outputs = torch.arange(count, device=alike.device).unsqueeze(1)
        vacant = _SAME_TALKER_SIMILARITY - 1e-3 * outputs
        merits = torch.where(memory.taken.unsqueeze(-1), alike + seated, vacant) + 1
        order = best_permutation(merits * (peaks > _NEW_TALKER_PEAK).unsqueeze(1))
        same = memory.taken & ((alike * order).sum(-1) > _SAME_TALKER_SIMILARITY)
        # Only a clear voice takes the output of a talker who may just be pausing.
        thresholds = torch.where(memory.taken & ~same, _REPLACING_TALKER_PEAK, _NEW_TALKER_PEAK)
        # And a free one goes only to somebody who is speaking now.
        recent_peaks = peak_activity(order @ activity[..., -KEPT_HOPS // 2 :])
        peaks = torch.where(memory.taken, (order @ peaks.unsqueeze(-1)).squeeze(-1), recent_peaks)
        present, delays = peaks > thresholds, order @ delays
        moves = torch.stack(
            [torch.where(same, _FAST_UPDATE, 1), torch.where(memory.taken, _SLOW_UPDATE, 1)]
        )
        before = torch.stack([memory.delays, memory.long_term_delays])
        moves = (moves * present).to(delays)
        delays, long_term_delays = torch.lerp(before, delays, moves.unsqueeze(-1))

        rows = pad(order.argmax(-1), (0, 1), value=count)
        white = model.statistics(take_rows(masks, rows), 0 * memory.statistics)
        colour = clustering.stft.data.colour.unsqueeze(1)
        found = mx.normalised(mx.matmul(mx.matmul(colour, white), mx.adjoint(colour)))
        kept = pad(torch.where(present, 0.5 * same, 1), (0, 1), value=0.5)[..., None, None, None]
        added = pad(present, (0, 1), value=True)[..., None, None, None] * mx.trace(white)
        statistics, taken = memory.statistics * kept + found * added, memory.taken | present
        return replace(
            memory,
            speech=speech,
            statistics=statistics,
            delays=delays,
            long_term_delays=long_term_delays,
            taken=taken,
        )

    def _talkers(self, clustering: Clustering, speech: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A quick fit: the talkers' masks and the noise's, their TDOAs and their probabilities."""
        weight = speech.new_ones(len(speech))
        found = Candidates.of(clustering, self.n_sources + 2, speech, weight, n_iter=3, effort=0.4)
        groups = self.initialise.groups(found, self.n_sources)
        masks = clustering.merged(found.masks, groups, speech, 2, time_varying=False)
        talkers, noises = masks.tensor_split([-2], 1)
        delays = found.delays.take_along_dim(groups.members[..., :-1].argmax(-1, keepdim=True), 1)
        masks = torch.cat([talkers, noises.sum(1, keepdim=True)], 1)
        return masks, delays, groups.presence * groups.voice
