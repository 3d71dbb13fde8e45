"""The first masks in a room: a cACGMM, started from the sources' locations or from their turns."""

from dataclasses import replace
from typing import Annotated, Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algebra import gram, per_item
from torchsep.dsp import matrices as mx
from torchsep.dsp.stft import window_size
from torchsep.frontend import tdoa, tracking, vad
from torchsep.models.cacgmm import CACGMM
from torchsep.models.grouping import Groups
from torchsep.options import about
from torchsep.pipeline.dereverberation import wpe
from torchsep.pipeline.state import State

Moving = Annotated[
    bool | Literal["auto"],
    about("Track moving talkers: true, false, or auto where tracks fit. It needs their number."),
]

WINDOW_MS = 64
# A longer window holds more of the room's response, and turns make up for the fewer frames.
GUIDED_WINDOW_MS = 128
# This many classes model localised noises.
GUIDED_NOISES = 2

_NOISE_FRAMES = 32
# In a chunk, the covariances of the whole recording weigh as much as this much speech.
_PRIOR_SECONDS = 4.0
# A turn holds no speech if less than this share of its loud bins is speech.
_LOUD_OVER_FLOOR, _MIN_SPEECH_SHARE = 10, 0.1
# The classes keep these priors where the speech mask speaks against them.
_TALKER_PRIOR_FLOOR, _NOISE_PRIOR_FLOOR = 0.3, 0.08
_TRACK_PRIOR_EXPONENT = 0.35


class Tracked(NamedTuple):
    """(batch, source + 2, bin, frame) masks, and (batch,) whether each item is to use them."""

    masks: Tensor
    moves: Tensor


class Clustering:
    """Clusters the time-frequency bins by direction, after `wpe_iter` iterations of WPE.

    It keeps at `least` so many channels, however short the recording. Masks are (batch, class,
    bin, frame), and `speech` is (batch, 1, bin, frame): how much of each bin is speech.
    """

    def __init__(
        self, state: State, wpe_iter: int, window_ms: float = WINDOW_MS, least: int = 2
    ) -> None:
        mixture = state.mixture.detach()
        mixture = wpe(mixture, state.sample_rate, wpe_iter) if wpe_iter else mixture
        self.state = replace(state, mixture=mixture)
        self.stft = self.state.stft(window_ms, least=least)
        self.spacing = state.sample_rate / self.stft.frame.size
        self.model = CACGMM(self.stft.data, self.stft.powers, self.spacing, state.config.noise_gate)
        self._onsets: tdoa.Phases | None = None
        self._steered: tdoa.Steered | None = None

    def toward(self, locations: Tensor) -> Tensor:
        """`Steered.masks`."""
        if self._steered is None:
            self._steered = tdoa.Steered(self.stft.z, self.model.over_floor, self.spacing)
        return self._steered.masks(locations)

    def onsets(self) -> tdoa.Phases:
        """The points by which sources are located."""
        if self._onsets is None:  # `cached_property` takes a lock, which cannot be compiled
            mixture, frame = self.state.mixture, self.state.frame(tdoa.WINDOW_MS)
            self._onsets = tdoa.Phases.of_onsets(mixture, frame, self.state.sample_rate)
        return self._onsets

    def candidates(
        self, count: int, speech: Tensor, n_iter: int, effort: float
    ) -> tuple[Tensor, Tensor]:
        """Masks of `count` locations of speech, of one of noise, and of diffuse noise.

        The (batch, count + 1, mic) TDOAs that they started from come with them.
        """
        onsets, speech = self.onsets(), speech.detach()
        voices = tdoa.locate(onsets.within(speech + 0.1, self.spacing), count, effort)
        noise = tdoa.locate(
            onsets.within((1 - speech).square() + 1e-3, self.spacing), 1, effort / 3
        )
        locations = torch.cat([voices, noise], 1)
        start = self.toward(locations)
        priors = _priors(speech, speech.new_ones(len(speech), count))
        return self.model.fit(start, n_iter, priors), locations.select(2, 0)

    def merged(
        self,
        masks: Tensor,
        groups: Groups,
        speech: Tensor,
        n_iter: int = 3,
        tracked: Tracked | None = None,
        time_varying: bool = True,
    ) -> Tensor:
        """Masks of each group of the `candidates`, and of the two noises, fitted anew.

        A talker who walks has a class for each part of the path, so the covariances of a group
        vary in time. A group without members stays empty. A long path has too many parts, so the
        items that are `tracked` start from those masks instead, and stay near them.
        """
        members = groups.members / groups.members.sum(1, keepdim=True).clamp_min(1)
        located = pad(masks.new_ones(masks.shape[1] - 1), (0, 1))
        unclaimed = (1 - members.sum(1, keepdim=True)).clamp_min(0)
        shares = torch.cat([members, unclaimed * located + 1e-3, unclaimed * (1 - located)], 1)
        start = (shares @ masks.flatten(2)).unflatten(2, masks.shape[2:])
        filled = pad(members.amax(-1) > 0, (0, 2), value=True)[..., None, None]
        priors = _priors(speech, groups.voice) * filled
        if tracked is not None:
            moves = per_item(tracked.moves, start)
            # Spare sources have no track, and stay empty.
            sources, noises = tracked.masks.tensor_split([-2], 1)
            spare = pad(sources, (0, 0, 0, 0, 0, start.shape[1] - tracked.masks.shape[1]))
            along = torch.cat([spare, noises], 1)
            start = torch.where(moves, along, start)
            priors = priors * torch.where(moves, along**_TRACK_PRIOR_EXPONENT, 1)
            filled = filled & (priors.amax((2, 3), keepdim=True) > 0)
        return self.model.fit(start, n_iter, priors, time_varying=time_varying) * filled

    def tracked(self, count: int, speech: Tensor, always: bool) -> Tracked:
        """Masks along tracks of TDOAs. They are used `always`, or where they beat still talkers."""
        onsets = self.onsets()
        paths, better = tracking.follow(
            onsets, onsets.within(speech.detach() + 0.05, self.spacing), count
        )
        sources, noise = self.toward(paths).tensor_split([-1], 1)
        return Tracked(torch.cat([sources, noise / 2, noise / 2], 1), better | always)

    @torch.no_grad()
    def guided(self, allowed: Tensor, speech: Tensor, priors: Tensor | None = None) -> Tensor:
        """`guided_masks` from (batch, talker, step) activity, and any priors of a `Batch`."""
        frame, rate = self.stft.frame, self.state.sample_rate
        allowed = vad.at_frames(allowed, frame, rate)
        if priors is None or frame.size != window_size(GUIDED_WINDOW_MS, rate):
            return guided_masks(self.model, allowed, speech, GUIDED_NOISES)
        roots = pad(priors, (0, 0, 0, 0, 0, frame.n_bins - priors.shape[2], 0, GUIDED_NOISES))
        white = (self.stft.whitening.unsqueeze(1) @ roots.to(self.stft.z)).movedim(2, -1)
        known = mx.normalised(gram(white)) * (_PRIOR_SECONDS * 2 * self.spacing)
        return guided_masks(self.model, allowed, speech, GUIDED_NOISES, known)


def guided_masks(
    model: CACGMM, allowed: Tensor, speech: Tensor, n_noises: int, known: Tensor | None = None
) -> Tensor:
    """Guided source separation (Boeddeker et al. 2018), with `n_noises` and then steady noise.

    Args:
        model: Of the STFT.
        allowed: (batch, talker, 1, frame): the prior probability that each is speaking.
        speech: (batch, 1, bin, frame), from 0 to 1. It weighs the priors: without it the classes
            of noise, which may sound at any time, would take the talkers' reverberation.
        n_noises: Classes for noises that come from a place.
        known: The statistics of all classes but the last, from elsewhere in the recording.
    """
    # Given turns outweigh the network where it hears no speech in them at all, as in singing.
    loud, given = model.over_floor > _LOUD_OVER_FLOOR, allowed.floor()
    heard, whole = (given @ x.sum(2, keepdim=True).mT for x in (speech * loud, loud.to(speech)))
    unheard = (given * (heard <= _MIN_SPEECH_SHARE * whole)).sum(1, keepdim=True)
    speech = torch.maximum(speech, unheard.clamp_max(1))
    noise = 1 - speech * allowed.sum(1, keepdim=True).clamp_max(1)
    talkers = allowed * (speech + _TALKER_PRIOR_FLOOR).clamp_max(1)
    noises = (noise + _NOISE_PRIOR_FLOOR).expand(-1, n_noises, -1, -1)
    # Each noise starts from its own stretches, so that they differ.
    stretch = torch.arange(allowed.shape[-1], device=allowed.device) // _NOISE_FRAMES
    own = stretch % max(1, n_noises) == torch.arange(n_noises, device=allowed.device).view(-1, 1, 1)
    start = torch.cat([talkers, (0.1 + 0.4 * own) * (noise + 0.01), noise + 0.01], 1)
    masks, priors = start / start.sum(1, keepdim=True), _noise_too(torch.cat([talkers, noises], 1))
    if known is None:
        return model.fit(masks, 7, priors)
    # This start must count only where nothing is known.
    return model.fit(1e-3 * masks, 2, priors, known=pad(known, (0, 0, 0, 0, 0, 0, 0, 1)))


def _priors(speech: Tensor, voices: Tensor) -> Tensor:
    """For sources that are voices with those (batch, source) probabilities, and the two noises."""
    sources = 1 - voices[..., None, None] * (1 - speech - _TALKER_PRIOR_FLOOR).clamp_min(0)
    return _noise_too(torch.cat([sources, 1 - speech + _NOISE_PRIOR_FLOOR], 1))


def _noise_too(allowed: Tensor) -> Tensor:
    return pad(allowed, (0, 0, 0, 0, 0, 1), value=1)
