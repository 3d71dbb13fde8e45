"""Recordings of any length, in overlapping chunks, so that memory does not grow with them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import starmap

import torch
from torch import Tensor

from torchsep.errors import InputError, spelled
from torchsep.frontend import vad
from torchsep.frontend.lazy_audio import LazyAudio
from torchsep.frontend.reference import FAR_APART
from torchsep.frontend.roles import DEAD
from torchsep.frontend.turns import BRIEF_TURN, Turns, step_count
from torchsep.jobs.joining import Chunking, chunks_of, joined, on_their_own_clocks
from torchsep.jobs.scheduler import Piece, Pieces
from torchsep.methods import inputs
from torchsep.methods.base import Separator
from torchsep.methods.result import Separation
from torchsep.pipeline.anchoring import Anchored, at_fixed_mics, gather_anchor
from torchsep.pipeline.auto import Auto
from torchsep.pipeline.conversation import (
    BLOCK_SECONDS,
    Diarisation,
    block_method,
    chunk_method,
    diarise,
)
from torchsep.pipeline.inspection import (
    find_clocks,
    is_a_room,
    judge_channels,
    sample_of,
    slipping_clocks,
)

_WORKING_BYTES = 700 << 20
_CHUNK_SECONDS_RANGE = (10, 40)
# Each end of a chunk has this much context, besides the filters' length.
_CONTEXT_SECONDS = 0.25
_FADE_SECONDS = 0.1
_ANCHOR_SHARE = 0.3
# A chunk with turns is limited in duration, and in its samples over all microphones.
_GUIDED_SECONDS, _GUIDED_SAMPLES = 15, 5_600_000
# These warnings are expected when a microphone falls silent with its speaker.
_SILENT_PARTY = inputs.ONE_CHANNEL, DEAD
# For the progress bar, the first pass takes this share of a conversation's time.
_FIRST_PASS_SHARE = 0.5


def may_be_a_conversation(method: Separator, n_mics: int, length: int) -> bool:
    """Whether a blind recording of that size gets a first pass, if it proves to be of a room."""
    return (
        isinstance(method, Auto)
        and n_mics > 1
        and length > method.config.survey_after * method.sample_rate
    )


def _with_padding(method: Auto, seconds: int) -> int:
    """The samples at which a piece that long would run. A piece that fills them costs no more."""
    return method.working_length(seconds * method.sample_rate, None)


def plan_chunks(
    method: Separator,
    n_mics: int,
    length: int,
    filters: Tensor | None,
    seconds: float | None,
    turns: Turns | None = None,
) -> Chunking:
    """Chunks of equal size, `seconds` or less; by default what fits in a fixed working memory.

    The size does not depend on the device, so no result does. A larger one takes more at once.
    """
    rate, taps = method.sample_rate, 0 if filters is None else filters.shape[-1]
    memory = method.memory(torch.empty(n_mics, length, device="meta"), filters)
    guided, fits = turns is not None, min(_WORKING_BYTES / (memory * rate), _CHUNK_SECONDS_RANGE[1])
    diarised = filters is None and may_be_a_conversation(method, n_mics, length)
    if filters is None and isinstance(method, Auto) and (guided or method.n_sources == "auto"):
        filled = _with_padding(method, _GUIDED_SECONDS) / rate
        longest = filled if diarised else method.config.survey_after
        fits = min(_GUIDED_SAMPLES / n_mics / rate, longest)
    if seconds is not None and not 2 <= seconds < math.inf:
        raise InputError(f"{spelled('chunk_seconds')} is {seconds}; it must be at least 2")
    context = round(_CONTEXT_SECONDS * rate)
    plan = Chunking(0, context, round(_FADE_SECONDS * rate), context + taps, seconds=seconds)
    most = max(round((seconds or max(fits, _CHUNK_SECONDS_RANGE[0])) * rate), 3 * plan.overlap)
    if length <= most:
        return Chunking(length, diarised=diarised, seconds=seconds)
    anchor = round(_ANCHOR_SHARE * most) if filters is None and not guided else 0
    count = math.ceil((length - plan.overlap) / (most - anchor - plan.overlap))
    size = math.ceil((length - plan.overlap) / count) + plan.overlap
    return replace(plan, size=size, anchor=anchor)


def cut(
    method: Separator,
    recording: LazyAudio,
    filters: Tensor | None,
    turns: Turns | None,
    plan: Chunking,
) -> Pieces:
    """The pieces of one recording. Those of a conversation are the blocks of its first pass."""
    if plan.is_one_call(recording.length):
        return Pieces((Piece(method, audio, filters, turns) for audio in recording.pieces(1)), 1)
    if turns is not None and not turns.speakers:
        return _silence(recording, plan)
    if filters is not None or not isinstance(method, Auto):
        return _in_chunks(method, recording, filters, turns, plan)
    method, verdict = judge_channels(method, recording)
    mics = verdict.mics, verdict.n_channels
    if verdict.slip is None:
        clocks = find_clocks(recording.only(*mics), method.ref_mic)
    else:
        clocks = slipping_clocks(recording, verdict)
    aligned = recording if clocks is None else recording.on(clocks)

    def realigned(pieces: Pieces) -> Pieces:
        if clocks is None:
            return pieces
        return replace(
            pieces, join=lambda x: on_their_own_clocks(pieces.join(x), recording, clocks)
        )

    sample = sample_of(aligned.only(*mics))
    if method.wants_dialogue(verdict) or not is_a_room(method, sample):
        return realigned(_in_chunks(method, aligned, None, turns, plan))

    def second_pass(blocks: Iterator[Separation]) -> Pieces:
        found = diarise(method, sample, blocks, turns)
        own = plan_chunks(method, len(sample), recording.length, None, plan.seconds, found.turns)
        return realigned(_guided(method, aligned, found, own, given=turns is not None))

    if turns is not None:
        method.check_turns([turns], None)
    size = min(_with_padding(method, BLOCK_SECONDS), (plan.seconds or math.inf) * recording.rate)
    blocks = _blocks(block_method(method, sample.device), aligned, turns, size)
    return replace(blocks, then=second_pass, shares=(0, _FIRST_PASS_SHARE))


def _blocks(method: Auto, recording: LazyAudio, turns: Turns | None, most: float) -> Pieces:
    """The first pass. Its warnings are dropped, since the second pass repeats them."""
    size = math.ceil(recording.length / (count := math.ceil(recording.length / most)))

    def piece(index: int, block: Tensor) -> Piece:
        start, end = (x * size / recording.rate for x in (index, index + 1))
        return Piece(
            method,
            block,
            None,
            None if turns is None else turns.between(start, end),
            expected=("",),
        )

    return Pieces(starmap(piece, enumerate(recording.pieces(count))), -(-recording.length // size))


def _guided(
    method: Auto, recording: LazyAudio, found: Diarisation, plan: Chunking, given: bool
) -> Pieces:
    """The second pass. `given` says whether the turns are the user's."""
    if not found.turns.speakers:
        return _silence(recording, plan)
    mics, rule, expected = None, method.rule, tuple[str, ...]()
    if not isinstance(rule, int):
        mics = found.references(method)
        rule = int(mics[0]) if (mics == mics[0]).all() else "nearest"
        expected = _SILENT_PARTY * (rule == "nearest")
    method = chunk_method(method, found.basis.gains.device, rule)

    def piece(start: int, chunk: Tensor) -> Piece:
        turns = found.between(start / recording.rate, (start + chunk.shape[-1]) / recording.rate)
        return Piece(method, chunk, None, turns, (*expected, *[BRIEF_TURN] * (not given)))

    def finished(result: Separation) -> Separation:
        result = result if mics is None else at_fixed_mics(result, mics, method)
        return result if given else _as_if_unguided(result, method)

    pieces, count = starmap(piece, chunks_of(recording, plan)), plan.count(recording.length)
    shares = _FIRST_PASS_SHARE, 1
    return Pieces(pieces, count, lambda x: joined(map(finished, x), recording, plan), shares=shares)


def _as_if_unguided(result: Separation, method: Auto) -> Separation:
    """With the fields of a clip's result. The turns are detected again in the final tracks."""
    noise = result.noise
    assert noise is not None
    if method.n_sources == "auto":
        images, mixture = result.images[None], (result.images.sum(0) + noise)[None]
        activity = vad.of_signals(images, method.sample_rate, method.config, mixture)
        return replace(result, activity=activity[0])
    result = replace(result, counts=None, activity=None)
    if method.denoise or method.dereverb or method.keep == "speech":
        return result
    batch = result.map(lambda x: x.unsqueeze(0))
    return method.without_denoising(batch, noise[None]).map(lambda x: x.squeeze(0))


def _silence(recording: LazyAudio, plan: Chunking) -> Pieces:
    """The result where nobody speaks: all is noise."""
    silences = (_nobody(chunk, recording.rate) for _, chunk in chunks_of(recording, plan))
    return Pieces(iter(()), 0, lambda _: joined(silences, recording, plan))


def _nobody(chunk: Tensor, rate: int) -> Separation:
    silence = torch.zeros_like(chunk).unsqueeze(0)
    activity = chunk.new_zeros(1, step_count(chunk.shape[-1], rate))
    nobody = chunk.new_zeros((), dtype=torch.long)
    return Separation(
        silence[:, 0],
        silence,
        noise=chunk,
        counts=nobody,
        activity=activity,
        stages=[],
        ref_mics=nobody.unsqueeze(0),
    )


def _in_chunks(
    method: Separator,
    recording: LazyAudio,
    filters: Tensor | None,
    turns: Turns | None,
    plan: Chunking,
) -> Pieces:
    chunks, count = chunks_of(recording, plan), plan.count(recording.length)
    if plan.anchor:
        anchored = Anchored(method, gather_anchor(recording, plan.anchor))
        # The first chunk chooses the microphones for all.
        pieces = (Piece(*anchored.piece(x), expected=(FAR_APART,) * bool(at)) for at, x in chunks)
        return Pieces(
            pieces, count, lambda each: joined(map(anchored.ordered, each), recording, plan)
        )

    is_auto = isinstance(method, Auto)

    def piece(start: int, chunk: Tensor) -> Piece:
        span = start / recording.rate, (start + chunk.shape[-1]) / recording.rate
        own = None if turns is None else turns.between(*span)
        return Piece(method, chunk, filters, own, _SILENT_PARTY * (own is not None and is_auto))

    return Pieces(starmap(piece, chunks), count, lambda each: joined(each, recording, plan))
