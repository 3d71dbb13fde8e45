"""One spatial model of a whole conversation, in constant memory: who is where, and when they speak.

A cACGMM's statistics add up over blocks. So a first reading finds the places that sound comes from,
a second who speaks when, and a third sums each speaker's covariance. Given turns, the third is
enough. Every chunk then starts from those covariances, and adapts them as people sway.
As many blocks share each call as the device takes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchsep import errors, hardware
from torchsep.algebra import Scatter, loaded, power, sliding_mean
from torchsep.dsp import matrices as mx
from torchsep.dsp.noise import noise_floor
from torchsep.dsp.signals import fit_length
from torchsep.dsp.stft import WhitenedSTFT, gabor_frame, principal_axes
from torchsep.frontend import clocks, vad
from torchsep.frontend.diarisation import PlaceActivity
from torchsep.frontend.places import Places
from torchsep.frontend.tape import Tape
from torchsep.frontend.tdoa import onsets
from torchsep.frontend.tracking import AT_THE_LIMIT, Voice, people
from torchsep.frontend.turns import Guide, Turns, step_count
from torchsep.methods.base import Progress
from torchsep.models import speaker
from torchsep.models.cacgmm import CACGMM
from torchsep.operators import GaborFrame
from torchsep.pipeline.auto import Auto
from torchsep.pipeline.clustering import GUIDED_NOISES, GUIDED_WINDOW_MS, guided_masks
from torchsep.pipeline.dereverberation import RunningWPE

_BLOCK_SECONDS = 16
_ROUND_BLOCKS = 16  # the most that lean on the same statistics, and so can share a call
_BYTES_PER_SAMPLE = 300
_KEPT_BLOCKS = 100  # whose speech takes 25 MB
_TOP_HZ = 8000
_UNSHADOWED_HZ = (200, 1000)  # where a head between two microphones hardly changes the level
_LOUD, _RINGING = 10, 8  # times the noise floor
_OWN_MIC_DB = 5  # a place that is this much louder at one microphone is its wearer's
_VOICE_FRAMES = 64  # that the speaker encoder hears at once
_DROPOUT = (
    "some channels slip by {:.0f} ms against the others at about {:.0f} s, as when a recorder "
    "drops samples; people may be counted twice. Mend the channels, or cut the recording there"
)


@dataclass(frozen=True)
class _Blocks:
    """Consecutive blocks: their numbers, (block, mic, time) audio, its power, and a model."""

    numbers: range
    audio: Tensor
    frame: GaborFrame
    powers: Tensor
    model: CACGMM

    @property
    def firsts(self) -> list[int]:
        """The sample at which each begins."""
        return [number * self.frame.length for number in self.numbers]


def _room_in_round(number: int) -> int:
    """Blocks from this one to the end of its round. Rounds double in size, from one block."""
    return min(1 << number.bit_length(), number - number % _ROUND_BLOCKS + _ROUND_BLOCKS) - number


class _Listener:
    """Gives the speaker encoder the frames in which one place alone speaks, 2 s at a time."""

    def __init__(self, method: Auto, count: int) -> None:
        self._encoder, self._rate = method.speaker, method.sample_rate
        self._waiting: list[list[Tensor]] = [[] for _ in range(count)]
        self._times = [[torch.empty(0)] for _ in range(count)]
        self._vectors = [[torch.empty(0, self._encoder.architecture.size)] for _ in range(count)]

    def update(self, blocks: _Blocks, shares: Tensor) -> None:
        """Take in blocks, and each place's (block, place, step) share of their speech."""
        frame = gabor_frame(blocks.audio, self._rate, speaker.WINDOW_MS)
        bands = speaker.band_powers(power(frame(blocks.audio)).mean(1), self._rate / frame.size)
        shares = vad.at_frames(sliding_mean(shares, 25, -1), frame, self._rate).squeeze(2)
        alone = (shares > 0.1) & (shares > 0.65 * shares.sum(1, keepdim=True))
        samples = torch.tensor(blocks.firsts).unsqueeze(1) + frame.hop * torch.arange(
            frame.n_frames
        )
        for place, own in enumerate(alone.unbind(1)):
            heard = torch.cat([*self._waiting[place], bands[own]])
            whole, rest = heard.tensor_split([len(heard) - len(heard) % _VOICE_FRAMES])
            self._waiting[place] = [rest.clone()]
            self._times[place].append(samples[own.cpu()] / self._rate)
            if len(whole):
                vectors = self._encoder(whole.unflatten(0, (-1, _VOICE_FRAMES)))
                self._vectors[place].append(vectors.cpu())

    def heard(self, place: int) -> tuple[Tensor, Tensor]:
        """A place's (vector,) times and (vector, size) vectors."""
        vectors, times = torch.cat(self._vectors[place]), torch.cat(self._times[place])
        return times[_VOICE_FRAMES // 2 :: _VOICE_FRAMES][: len(vectors)].contiguous(), vectors


class Conversation:
    """Reads a recording block by block, in channels that are whitened once and for all.

    Args:
        method: Whose thresholds and networks to use.
        tape: The recording.
        sample: (mic, time) from all over it.
        gains: (mic,) that level the channels; 0 for a dead one.
    """

    def __init__(self, method: Auto, tape: Tape, sample: Tensor, gains: Tensor) -> None:
        self.method, self.config, self.tape = method, method.config, tape
        self.n_mics, self.live = len(gains), gains.nonzero().squeeze(1)
        self.gains = gains[self.live].unsqueeze(1)
        self._heard: dict[int, Tensor] = {}
        x, frame, z = self._analyse(sample)
        self._wpe = RunningWPE(x, tape.rate) if method.dereverb else None
        self.spacing = tape.rate / frame.size
        by_bin = z.permute(2, 0, 1).contiguous()
        axes = principal_axes(by_bin, min(len(z), self.config.most_channels))
        by_bin = axes.mH @ by_bin
        powers = power(by_bin).mean(1, keepdim=True)
        # Between onsets the room rings, much alike for every source; in onsets they differ.
        # Steady noise must not count, or after sensor noise close microphones would stay alike.
        units, over = by_bin * (powers + 1e-12).rsqrt(), powers / (noise_floor(powers) + 1e-12)
        diffuse = Scatter(units)((1 - onsets(powers)) ** 4 * ((over > _RINGING) + 0.01))
        root = torch.linalg.cholesky_ex(loaded(diffuse, 1e-3)).L
        self.colour, self.whitening = axes @ root, torch.linalg.inv_ex(root).inverse @ axes.mH
        white = self.whitening @ axes @ units
        self._steady = Scatter(white * (power(white).sum(1, True) + 1e-12).rsqrt())(
            1 / (1 + over**2)
        )

    def _analyse(self, audio: Tensor) -> tuple[Tensor, GaborFrame, Tensor]:
        x = audio.index_select(-2, self.live) * self.gains
        x = (x - x.mean(-1, keepdim=True) * (x != 0).any(-2, keepdim=True)).float()
        frame = gabor_frame(x, self.tape.rate, GUIDED_WINDOW_MS)
        return x, frame, frame(x)[..., : _TOP_HZ * frame.size // self.tape.rate + 1]

    def _blocks(self, progress: Progress, in_rounds: bool = False) -> Iterator[_Blocks]:
        count = math.ceil(self.tape.length / (_BLOCK_SECONDS * self.tape.rate))
        pieces, size, done = self.tape.pieces(count), math.ceil(self.tape.length / count), 0
        most = hardware.items_at_once(_BYTES_PER_SAMPLE * self.n_mics * size, self.gains)
        while audio := list(islice(pieces, min(most, _room_in_round(done) if in_rounds else most))):
            x, frame, z = self._analyse(torch.stack([fit_length(one, size) for one in audio]))
            white = (self.whitening @ z.permute(0, 3, 1, 2).contiguous()).permute(0, 2, 3, 1)
            powers = power(z).mean(1, keepdim=True).mT.contiguous()
            model = CACGMM(WhitenedSTFT(white, False), powers, self.spacing, self.config.noise_gate)
            yield _Blocks(range(done, done := done + len(x)), x, frame, powers, model)
            progress(done / count)

    def _speech(self, blocks: _Blocks) -> Tensor:
        """(block, 1, bin, frame) shares. The first blocks keep theirs for the next reading."""
        if all(number in self._heard for number in blocks.numbers):
            return torch.stack([self._heard[number] for number in blocks.numbers]) / 255
        speech = self.method.speech.presence(blocks.audio, self.tape.rate, blocks.frame)
        kept = (255 * speech.narrow(2, 0, blocks.powers.shape[2])).round().byte().contiguous()
        if blocks.numbers.stop <= _KEPT_BLOCKS:
            self._heard.update(zip(blocks.numbers, kept, strict=True))
        return kept / 255

    def places(self, progress: Progress) -> Places:
        """The first reading."""
        places = Places(self.config, self.spacing)
        for blocks in self._blocks(progress):
            weights = onsets(blocks.model.over_floor) * blocks.model.data.audible
            given = weights.transpose(1, 2), self._speech(blocks).transpose(1, 2)
            places.update(blocks.model.directions, *given)
        return places

    def turns(self, covariances: Tensor, progress: Progress) -> Turns:
        """The second reading: when each of those (place, mic, mic, bin) sounds, and whose it is."""
        count, rate, config = len(covariances), self.tape.rate, self.config
        # Two more classes take what is diffuse: reverberation, and steady noise.
        steady = self._steady.permute(1, 2, 0).unsqueeze(0)
        shapes = torch.cat([covariances, mx.identity(steady).expand_as(steady), steady])
        speech, sound = PlaceActivity(), PlaceActivity()
        listener = _Listener(self.method, count)
        for blocks in self._blocks(progress):
            model, frame = blocks.model, blocks.frame
            masks = model.classify(shapes.expand(len(blocks.audio), *shapes.shape), 3)[:, :count]
            ends = [min(first + frame.length, self.tape.length) for first in blocks.firsts]
            steps = np.diff([step_count(x, rate) for x in (blocks.firsts[0], *ends)]).tolist()
            total = (masks * blocks.powers).sum((1, 2), keepdim=True)
            kinds = (sound, model.over_floor > _LOUD), (speech, self._speech(blocks))
            for activity, present in kinds:
                whole = blocks.powers * present
                powers = torch.cat([masks * whole, whole], 1).sum(2, keepdim=True)
                given = model.activity(masks), model.activity(masks * present), powers, total
                shares, own, *rest = (vad.at_steps(x, frame, rate) for x in given)
                activity.update(*(_end_to_end(x, steps) for x in (shares, own, *rest)))
            listener.update(blocks, own)
        found = []
        if self.method.keep != "all":
            mics = self._own_mics(covariances)
            found = [Voice(spans, *listener.heard(k), mics[k]) for k, spans in speech.sources()]
        if not found and self.method.keep != "speech":
            found = [
                Voice(spans, torch.empty(0), torch.empty(0, 1)) for _, spans in sound.sources()
            ]
        turns = people(found, config)
        if len(turns.speakers) == config.most_sources:
            errors.warn(AT_THE_LIMIT.format(config.most_sources))
        return turns

    def _own_mics(self, covariances: Tensor) -> list[int | None]:
        """The microphone, if any, at which each place is by far the loudest."""
        band = slice(*(int(hz / self.spacing) for hz in _UNSHADOWED_HZ))
        colour, white = self.colour[band], covariances[..., band]
        for _ in range(5):  # leaves the principal component, which is the direct path
            white = mx.normalised(mx.matmul(white, white))
        white = white.movedim(-1, 1)
        powers = torch.real((colour @ white * colour.conj()).sum(-1))
        shares, mics = (powers / powers.sum(-1, keepdim=True)).mean(1).topk(2)
        clear = shares[:, 0] > 10 ** (_OWN_MIC_DB / 10) * shares[:, 1]
        return [
            mic if own else None
            for mic, own in zip(mics[:, 0].tolist(), clear.tolist(), strict=True)
        ]

    def guide(self, turns: Turns, progress: Progress) -> Guide:
        """The last reading: the turns, with the covariances of the noises and of each speaker."""
        n_noises, rate, wpe = GUIDED_NOISES, self.tape.rate, self._wpe
        n_bins, _, rank = self.colour.shape
        known = self.colour.new_zeros(n_noises + len(turns.speakers), rank, rank, n_bins)
        before, lags, times = known.clone(), [], list[float]()
        for blocks in self._blocks(progress, in_rounds=True):
            lags.append(clocks.block_lags(blocks.audio, rate))
            times += [x / rate + 2 * k for x in blocks.firsts for k in range(lags[-1].shape[-1])]
            known += self._statistics(blocks, turns, before)
            if wpe is not None:
                if blocks.numbers[0] == 0:  # so that its frames have been weighed by some filter
                    wpe.update(blocks.audio)
                    wpe.fit(keep=False)
                wpe.update(blocks.audio)
            if _room_in_round(blocks.numbers[-1]) == 1:
                before = known.clone()
                if wpe is not None:
                    wpe.fit()
        if jump := clocks.dropout(torch.cat(lags).transpose(0, 1).flatten(1).cpu()):
            errors.warn(_DROPOUT.format(1000 * abs(jump[1]), times[jump[0]]))
        root = torch.linalg.cholesky_ex(loaded(mx.normalised(known).movedim(-1, 1), 1e-5)).L
        roots = self.colour.new_zeros(len(known), n_bins, self.n_mics, rank)
        roots[:, :, self.live] = self.colour @ root * (self.gains.abs().max() / self.gains).float()
        return Guide(turns.turns, turns.speakers, roots, self._prediction())

    def _statistics(self, blocks: _Blocks, turns: Turns, known: Tensor) -> Tensor:
        """What the blocks add to the (noise + speaker, mic, mic, bin) statistics `known`."""
        n_noises, rate, frame = GUIDED_NOISES, self.tape.rate, blocks.frame
        each = (turns.between(x / rate, (x + frame.length) / rate) for x in blocks.firsts)
        active = torch.stack([own.activity(step_count(frame.length, rate)) for own in each])
        active = vad.widened(pad(active, (0, 0, 0, 1)), self.config.turn_error)  # even of nobody
        speaking = active.any(-1).any(0).nonzero().squeeze(1)
        rows = torch.cat([speaking + n_noises, torch.arange(n_noises)]).to(known.device)
        allowed = vad.at_frames(active[:, speaking].to(blocks.audio), frame, rate)
        own = known[rows].expand(len(active), -1, -1, -1, -1)
        masks = guided_masks(blocks.model, allowed, self._speech(blocks), n_noises, own)
        found = blocks.model.statistics(masks[:, :-1], own).sum(0)
        return torch.zeros_like(known).index_copy_(0, rows, found)

    def _prediction(self) -> Tensor | None:
        """The WPE filter, for all the channels as they were recorded."""
        if self._wpe is None:
            return None
        self._wpe.fit()
        own = self._wpe.prediction * (self.gains.T / self.gains).float().unsqueeze(1)
        spread = one_hot(self.live, self.n_mics).to(own)
        return torch.einsum("ai,fatb,bj->fitj", spread, own, spread)


def _end_to_end(values: Tensor, steps: list[int]) -> Tensor:
    """(block, row, step) to (row, step), with so many steps of each block."""
    return torch.cat([own[:, :count] for own, count in zip(values, steps, strict=True)], 1)
