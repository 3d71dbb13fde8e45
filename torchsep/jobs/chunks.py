"""Recordings of any length, in overlapping chunks, so that memory does not grow with them."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import starmap
from typing import Any

import torch
from torch import Tensor

from torchsep import errors, hardware
from torchsep.errors import InputError
from torchsep.frontend.reference import FAR_APART
from torchsep.frontend.tape import Tape
from torchsep.frontend.turns import Turns, as_turns, step_count
from torchsep.jobs.joining import (
    Chunking,
    Findings,
    chunks_of,
    joined,
    on_their_own_clocks,
    with_turns,
)
from torchsep.jobs.scheduler import Lane, Piece, Pieces, Scheduler
from torchsep.methods import inputs
from torchsep.methods.base import Progress, Separator
from torchsep.methods.conditioning import DEAD
from torchsep.methods.inputs import ArrayLike
from torchsep.methods.options import Count
from torchsep.methods.result import Separation
from torchsep.pipeline.auto import Auto
from torchsep.pipeline.summary import NOBODY
from torchsep.pipeline.survey import (
    Anchored,
    at_fixed_mics,
    gather_anchor,
    needs_no_turns,
    survey_clocks,
    survey_conversation,
    survey_references,
    with_options_of,
)
from torchsep.registry import create_for

_WORKING_BYTES = 700 << 20
_SECONDS = (10, 40)  # least and most that are separated at once
_CONTEXT_SECONDS = 0.25  # at each end of a chunk, besides the filters' length
_FADE_SECONDS = 0.1
_ANCHOR_SHARE = 0.3
_MEETING_SECONDS, _MEETING_SAMPLES = 20, 5_600_000  # the latter over all microphones
_SAMPLE_SECONDS = 10  # from all over a meeting, to set its channels up by
_SURVEY_SHARE = 0.3  # of the time that a meeting takes


def plan_chunks(
    method: Separator,
    n_mics: int,
    length: int,
    filters: Tensor | None,
    seconds: float | None,
    turns: Turns | None = None,
) -> Chunking:
    """Chunks of equal size, `seconds` or less; by default what fits in a fixed working memory.

    The device has no say, or results would depend on it. A larger one takes more chunks at once.
    """
    rate, taps = method.sample_rate, 0 if filters is None else filters.shape[-1]
    memory = method.memory(torch.empty(n_mics, length, device="meta"), filters)
    guided, fits = turns is not None, min(_WORKING_BYTES / (memory * rate), _SECONDS[1])
    if filters is None and isinstance(method, Auto) and (guided or _counts(method)):
        fits = min(_MEETING_SAMPLES / n_mics / rate, _MEETING_SECONDS)
    if seconds is not None and not 2 <= seconds < math.inf:
        raise InputError(f"chunk_seconds is {seconds}; it must be at least 2")
    context = round(_CONTEXT_SECONDS * rate)
    plan = Chunking(0, context, round(_FADE_SECONDS * rate), context + taps, seconds=seconds)
    most = max(round((seconds or max(fits, _SECONDS[0])) * rate), 3 * plan.overlap)
    if length <= most:
        counts = filters is None and _counts(method) and not guided
        surveyed = (
            counts and isinstance(method, Auto) and length > method.config.survey_after * rate
        )
        return Chunking(length, surveyed=surveyed, seconds=seconds)
    anchor = round(_ANCHOR_SHARE * most) if filters is None and not guided else 0
    count = math.ceil((length - plan.overlap) / (most - anchor - plan.overlap))
    size = math.ceil((length - plan.overlap) / count) + plan.overlap
    return replace(plan, size=size, anchor=anchor)


def cut(
    method: Separator,
    tape: Tape,
    filters: Tensor | None,
    turns: Turns | None,
    plan: Chunking,
    progress: Progress,
) -> Pieces:
    """The pieces of one recording. Finding those of a long, blind one takes a first reading."""
    if plan.is_one_call(tape.length):
        return Pieces((Piece(method, audio, filters, turns) for audio in tape.pieces(1)), 1)
    if turns is not None and not turns.speakers:
        return _silence(tape, plan)
    if filters is not None or not isinstance(method, Auto):
        return _in_chunks(method, tape, filters, turns, plan)
    clocks = survey_clocks(tape, method.ref_mic)
    if clocks is None:
        return _blind(method, tape, turns, plan, progress)
    pieces = _blind(method, tape.on(clocks), turns, plan, progress)
    return replace(pieces, join=lambda each: on_their_own_clocks(pieces.join(each), tape, clocks))


def _counts(method: Separator) -> bool:
    return bool(method.options.get("n_sources") == "auto")


def _blind(
    method: Auto, tape: Tape, turns: Turns | None, plan: Chunking, progress: Progress
) -> Pieces:
    """Blind `auto`. To count, it first finds who speaks when, and then follows those turns."""
    done, given = 0.0, turns
    if turns is not None or _counts(method):
        sample = gather_anchor(tape, min(_SAMPLE_SECONDS * tape.rate, tape.length // 2))
        if not needs_no_turns(method, sample):
            done = _SURVEY_SHARE
            turns = survey_conversation(method, tape, sample, turns, lambda x: progress(done * x))
            plan = plan_chunks(method, len(sample), tape.length, None, plan.seconds, turns)
    if turns is None or turns.speakers:
        pieces = replace(_in_chunks(method, tape, None, turns, plan), done=done)
        if turns is None or given is not None:
            return pieces
        return replace(pieces, join=lambda each: with_turns(pieces.join(each), turns))
    errors.warn(NOBODY)
    return _silence(tape, plan)


def _silence(tape: Tape, plan: Chunking) -> Pieces:
    """The result where nobody speaks: all is noise."""
    silences = (_nobody(chunk, tape.rate) for _, chunk in chunks_of(tape, plan))
    return Pieces(iter(()), 0, lambda _: joined(silences, tape, plan))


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
    method: Separator, tape: Tape, filters: Tensor | None, turns: Turns | None, plan: Chunking
) -> Pieces:
    chunks, count = chunks_of(tape, plan), plan.count(tape.length)
    if plan.anchor:
        anchored = Anchored(method, gather_anchor(tape, plan.anchor))
        # The first chunk chooses the microphones for all.
        pieces = (Piece(*anchored.piece(x), expected=(FAR_APART,) * bool(at)) for at, x in chunks)
        return Pieces(pieces, count, lambda each: joined(map(anchored.ordered, each), tape, plan))

    mics, expected = None, tuple[str, ...]()
    if isinstance(method, Auto) and turns is not None and not isinstance(method.rule, int):
        mics = survey_references(method, tape, turns)
        rule = int(mics[0]) if (mics == mics[0]).all() else "nearest"
        method = with_options_of(method, mics.device, ref_mic=rule)
        if rule == "nearest":  # a microphone falls silent with its speaker
            expected = inputs.ONE_CHANNEL, DEAD

    def join(each: Iterator[Separation]) -> Iterator[Separation]:
        fixed = (
            each if mics is None else map(partial(at_fixed_mics, mics=mics, method=method), each)
        )
        return joined(fixed, tape, plan)

    def piece(start: int, chunk: Tensor) -> Piece:
        span = start / tape.rate, (start + chunk.shape[-1]) / tape.rate
        own = None if turns is None else turns.between(*span)
        return Piece(method, chunk, filters, own, expected)

    return Pieces(starmap(piece, chunks), count, join)


@torch.no_grad()
def separate_in_chunks(
    mixture: ArrayLike,
    filters: ArrayLike | None = None,
    *,
    sample_rate: int,
    method: str = "auto",
    n_sources: Count = None,
    chunk_seconds: float | None = None,
    progress: Progress | None = None,
    turns: Iterable[Any] | None = None,
    batch_size: int | None = None,
    **options: Any,
) -> Separation:
    """`separate` for one recording of any length, without gradients.

    Args:
        mixture: (mic, time).
        filters: (mic, source, tap), if known.
        sample_rate: Of both, in Hz.
        method: A name from `torchsep methods`.
        n_sources: How many sources there are, when the filters are not known; "auto" counts them.
        chunk_seconds: The most to separate at once; by default 10 to 40, by the memory needed.
        progress: Called with the share of the work done, from 0 to 1.
        turns: Who speaks when, as from `load_turns`.
        batch_size: Chunks in one call; by default as many as fit. It changes no result.
        **options: For the method's constructor.
    """
    x = inputs.as_mixture(mixture)
    known = None if filters is None else inputs.as_filters(filters, x)
    if inputs.batch_shape(x, known):
        raise InputError(f"mixture has shape {tuple(x.shape)}; pass one recording, in one room")
    n_filtered = None if known is None else known.shape[1]
    layer = create_for(method, n_sources, n_filtered, {"sample_rate": sample_rate} | options)
    guide = None if turns is None else as_turns(turns, 1)[0]
    plan = plan_chunks(layer, len(x), x.shape[-1], known, chunk_seconds, guide)
    tape = Tape.of(x, layer.sample_rate)
    lane = Lane(partial(cut, hardware.moved(layer, x.device), tape, known, guide, plan))
    lane.progress = progress or lane.progress
    blocks = [block for _, each in Scheduler(x.device, batch_size).run([lane]) for block in each]
    for message in dict.fromkeys(doubt.message for doubt in lane.doubts):
        errors.warn(message)
    signals: dict[str, Any] = {
        name: torch.cat([getattr(block, name) for block in blocks], -1)
        for name in ("sources", "images", "noise", "activity")
        if getattr(blocks[0], name) is not None
    }
    findings = Findings(blocks[0], len(blocks[0].sources), guide)
    for block in blocks:
        findings.add(block)
    return replace(
        blocks[0],
        **signals,
        tdoas=findings.tdoas,
        speech=findings.speech,
        stages=findings.stages,
        directions=None,
    )
