"""What is decided once for a long recording: the roles of its channels, its clocks, its kind."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsep import errors, hardware
from torchsep.dsp.signals import faded, unit_power
from torchsep.frontend import channels, clocks, roles
from torchsep.frontend.content import is_apart
from torchsep.frontend.lazy_audio import LazyAudio, aligned, reader
from torchsep.frontend.reference import Rule
from torchsep.frontend.roles import Verdict
from torchsep.methods import inputs
from torchsep.methods.result import Separation

if TYPE_CHECKING:
    from torchsep.pipeline.auto import Auto

_PIECE_SECONDS, _TRIED_PIECES = 16, 8
# The estimate from one piece may leave this much of a drift.
_RESIDUAL_DRIFT = 3e-6
_EXCERPTS, _EXCERPT_SECONDS = 16, 0.8


def judge_channels(method: Auto, recording: LazyAudio) -> tuple[Auto, Verdict]:
    """The roles of the channels, and the method that keeps to them in every piece."""
    rate, size = recording.rate, _PIECE_SECONDS * recording.rate
    count = math.ceil(recording.length / size)
    tried, verdicts, lags = math.ceil(count / _TRIED_PIECES), [], []
    with recording.open() as read:
        for index in range(count):
            piece = _at_unit_power(read(size))
            if piece.shape[-1] >= rate:
                lags.append(clocks.block_lags(piece[0], rate).cpu())
            if index % tried == 0 and (piece.shape[-1] > size / 2 or not index):
                given = torch.ones_like(piece[:, :1]), rate, method.playback, method.unusable
                verdicts += roles.judge(piece, *given)
    verdict = roles.agreed(verdicts)
    if method.unusable is None and lags:
        verdict = roles.with_slips(verdict, clocks.slips(torch.cat(lags, 1), rate))
    for message in method.findings(verdict):
        errors.warn(message)
    ref_mic = method.reference_of(verdict)
    rule = method.rule if method.rule == "nearest" or ref_mic == method.ref_mic else ref_mic
    unusable = tuple(sorted(dict(verdict.unusable)))
    return _settled(method, piece.device, verdict.playback, unusable, rule), verdict


@lru_cache(4)  # so that recordings of one kind have one method, and can share its calls
def _settled(
    method: Auto,
    device: torch.device,
    playback: tuple[int, ...],
    unusable: tuple[int, ...],
    rule: Rule,
) -> Auto:
    return method.varied(device, playback=playback, unusable=unusable, ref_mic=rule)


def slipping_clocks(recording: LazyAudio, verdict: Verdict) -> clocks.Clocks:
    """The clocks of a recording in which one channel of a pair dropped samples."""
    assert verdict.slip is not None
    (channel, at, lost), size = verdict.slip, _PIECE_SECONDS * recording.rate
    start, other = max(0, at - size // 2), next(n for n in verdict.mics if n != channel)
    with recording.open() as read:
        for done in range(0, start, size):
            read(min(size, start - done))
        around = read(size)
    at, lost = clocks.exact_slip(around[[channel, other]], at - start, lost, recording.rate)
    return clocks.Clocks.slipping(around[None], channel, [(start + at, lost)])


def find_clocks(recording: LazyAudio, ref_mic: int) -> clocks.Clocks | None:
    """The clocks of the channels, if any is off.

    One loud piece gives them roughly. Over an hour that is not enough, so stretches from the
    whole recording are then compared with one another.
    """
    rate, count = recording.rate, math.ceil(recording.length / (_PIECE_SECONDS * recording.rate))
    early = enumerate(islice(recording.pieces(count), _TRIED_PIECES))
    index, piece = max(early, key=lambda pair: float(hardware.precise(pair[1]).var()))
    mixture = _at_unit_power(piece)
    reference = channels.reference(_live(mixture, rate), ref_mic)
    rough = clocks.find_clocks(mixture, reference, rate)
    rough = rough.from_sample(-index * math.ceil(recording.length / count))
    if not rough.off.any():
        return None

    per_block = math.ceil(count / clocks.BLOCKS)
    n_pieces = clocks.BLOCKS * per_block
    size = math.ceil(recording.length / n_pieces)
    blocks = [
        clocks.relative_phases(_at_unit_power(x), reference, rate).sum(2)
        for x in islice(recording.on(rough).pieces(n_pieces), 0, None, per_block)
    ]
    rest = clocks.find_drifts(torch.stack(blocks, 2), rate, size * per_block, _RESIDUAL_DRIFT)
    found = clocks.Clocks.of(rough.offsets, rough.drifts + rest * rough.off)
    for _, message in clocks.clock_warnings(found, rate):
        errors.warn(message)
    return found


def on_their_own_clocks(
    blocks: Iterator[Separation], recording: LazyAudio, found: clocks.Clocks
) -> Iterator[Separation]:
    """The blocks, with each channel of their images as it was recorded."""
    waiting = deque([next(blocks)])
    count, n_mics = waiting[0].images.shape[:2]

    def images() -> Iterator[Tensor]:
        yield waiting[0].images.flatten(0, 1)
        for block in blocks:
            waiting.append(block)
            yield block.images.flatten(0, 1)

    back = clocks.Clocks(*(x.repeat(1, count, 1) for x in vars(found.inverse).values()))
    read_images = aligned(reader(images()), back, recording.length)
    with recording.open() as read:
        while waiting:
            block = waiting.popleft()
            own = read_images(block.images.shape[-1]).unflatten(0, (count, n_mics))
            noise = read(own.shape[-1]) - own.sum(0)
            tdoas = (
                None if block.tdoas is None else block.tdoas + found.offsets[0].T / recording.rate
            )
            if block.noise is None:
                yield replace(block, images=own + noise / count, tdoas=tdoas)
            else:
                yield replace(block, images=own, noise=noise, tdoas=tdoas)


def sample_of(recording: LazyAudio) -> Tensor:
    """(mic, time): the loudest excerpt from each of some equal parts of the recording."""
    width = max(1, min(round(_EXCERPT_SECONDS * recording.rate), recording.length // _EXCERPTS))
    part = max(1, recording.length // width // _EXCERPTS)  # in excerpts
    step, loudest = min(part, _EXCERPTS), list[Tensor]()
    with recording.open() as read:
        for _ in range(min(_EXCERPTS, recording.length // width)):
            held: list[Tensor] = []
            for done in range(0, part, step):
                fresh = read(min(step, part - done) * width).unflatten(-1, (-1, width))
                both = torch.cat([*held, fresh], 1)
                best = hardware.precise(both).var((0, 2), correction=0).argmax(0, keepdim=True)
                held = [both.index_select(1, best.to(both.device))]
            loudest += held
    return faded(torch.cat(loudest, 1))


def is_a_room(method: Auto, sample: Tensor) -> bool:
    """Whether (mic, time) has several live channels, and is neither a call nor a panned mix."""
    live = [n for n, flag in enumerate(_live(_at_unit_power(sample), method.sample_rate)) if flag]
    if len(live) == 1:
        return False
    unit, leak_db = _at_unit_power(sample[live]), method.config.call_leak_db
    return not bool(method.is_panned(unit) | is_apart(unit, method.sample_rate, leak_db))


def channel_gains(sample: Tensor, rate: int) -> Tensor:
    """(mic,) gains that bring the live channels of (mic, time) to unit power, and others to 0."""
    live = _live(_at_unit_power(sample), rate)
    heard = torch.tensor(live).to(sample)
    levels = hardware.precise(sample).std(-1)
    levels = torch.where(levels > 1e-5 * levels.max(), levels, levels.max().clamp_min(1e-30))
    return heard / levels.to(sample)


def _at_unit_power(signal: Tensor) -> Tensor:
    inputs.check_finite("mixture", signal)
    centred = signal - signal.mean(-1, keepdim=True)
    return unit_power(centred.unsqueeze(0), (1, 2), signal.numel())[0]


def _live(mixture: Tensor, rate: int) -> list[bool]:
    live: list[bool] = channels.live(mixture, torch.ones_like(mixture[:, :1]), rate)[0].tolist()
    return live
