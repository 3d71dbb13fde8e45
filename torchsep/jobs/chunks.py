"""The one driver: any recording through any method, in chunks, so that memory stays constant."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import starmap

import torch
from torch import Tensor

from torchsep.errors import InputError, spelled
from torchsep.frontend.lazy_audio import LazyAudio
from torchsep.frontend.turns import Turns, step_count
from torchsep.jobs.joining import chunks_of, joined
from torchsep.jobs.scheduler import Pieces
from torchsep.methods.base import Separator
from torchsep.methods.pieces import Chunking, Piece
from torchsep.methods.result import Separation

_WORKING_BYTES = 700 << 20
_CHUNK_SECONDS_RANGE = (10, 40)
# Each end of a chunk has this much context, besides the filters' length.
_CONTEXT_SECONDS = 0.25
_FADE_SECONDS = 0.1
_ANCHOR_SHARE = 0.3
# For the progress bar, the first pass takes this share of a conversation's time.
_FIRST_PASS_SHARE = 0.5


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
    diarised = filters is None and method.surveys(n_mics, length)
    if filters is None:
        fits = method.longest_chunk(n_mics, length, guided) or fits
    if seconds is not None and not 2 <= seconds < math.inf:
        raise InputError(f"{spelled('chunk_seconds')} is {seconds}; it must be at least 2")
    context = round(_CONTEXT_SECONDS * rate)
    plan = Chunking(
        0, n_mics, context, round(_FADE_SECONDS * rate), context + taps, seconds=seconds
    )
    most = max(round((seconds or max(fits, _CHUNK_SECONDS_RANGE[0])) * rate), 3 * plan.overlap)
    if length <= most:
        return Chunking(length, n_mics, diarised=diarised, seconds=seconds)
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
    """The pieces of one recording, or those of a first pass that leads to them."""
    if plan.is_one_call(recording.length):
        return Pieces((Piece(method, audio, filters, turns) for audio in recording.pieces(1)), 1)
    if turns is not None and not turns.speakers:
        return _silence(recording, plan)
    linker = method.linker(recording, filters, turns, plan)

    def chunks(plan: Chunking, before: float) -> Pieces:
        def join(results: Iterator[Separation]) -> Iterator[Separation]:
            return linker.restore(joined(map(linker.linked, results), recording, plan))

        pieces = starmap(linker.piece, chunks_of(linker.recording, plan))
        return Pieces(pieces, plan.count(recording.length), join, shares=(before, 1))

    def second_pass(results: Iterator[Separation]) -> Pieces:
        linker.learn(results)
        own = plan_chunks(
            method, plan.n_mics, recording.length, filters, plan.seconds, linker.turns
        )
        heard = linker.turns is None or linker.turns.speakers
        return chunks(own, _FIRST_PASS_SHARE) if heard else _silence(recording, own)

    if (first := linker.first_pass()) is None:
        return chunks(plan, 0)
    return Pieces(*first, then=second_pass, shares=(0, _FIRST_PASS_SHARE))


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
