"""The two functions that separate audio in memory."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from torchsep import errors, hardware
from torchsep.dsp.signals import fit_length
from torchsep.errors import InputError
from torchsep.frontend.lazy_audio import LazyAudio
from torchsep.frontend.turns import Turns, as_turns, step_count
from torchsep.identity.directions import as_positions
from torchsep.identity.selection import Identification, Wanted, check_wanted, chosen
from torchsep.identity.voices import Clip
from torchsep.jobs.chunks import cut, plan_chunks
from torchsep.jobs.joining import whole
from torchsep.jobs.scheduler import Lane, Pieces, Scheduler
from torchsep.methods import inputs
from torchsep.methods.base import Progress, Separator
from torchsep.methods.inputs import ArrayLike
from torchsep.methods.options import Count
from torchsep.methods.pieces import Chunking
from torchsep.methods.result import Separation, concatenate, map_signals, unflattened
from torchsep.registry import shared


def separate(
    mixture: ArrayLike,
    filters: ArrayLike | None = None,
    *,
    sample_rate: int,
    method: str = "auto",
    n_sources: Count = None,
    lengths: ArrayLike | int | None = None,
    init: ArrayLike | None = None,
    progress: Progress | None = None,
    turns: Iterable[Any] | None = None,
    voices: Mapping[str, ArrayLike] | None = None,
    only: bool = False,
    array: ArrayLike | None = None,
    toward: float | None = None,
    **options: Any,
) -> Separation:
    """Separate a mixture, or a batch of them, on the device where it lies.

    A long recording of a room is separated as a conversation, as by `separate_in_chunks`, unless
    gradients are wanted.

    Args:
        mixture: (..., mic, time).
        filters: (..., mic, source, tap), if known; they broadcast against the batch.
        sample_rate: Of both, in Hz.
        method: A name from `torchsep methods`.
        n_sources: How many sources there are, when the filters are not known; "auto" counts them.
        lengths: (...) samples in each padded item. The output is zero past them.
        init: (..., source, time) sources to start from.
        progress: Called with the share of the work done, from 0 to 1.
        turns: Who speaks when, as from `load_turns`; or a list of those, one for each item.
        voices: A few seconds of each person, by name, at `sample_rate`. They give `speakers`.
        only: Keep just those people, in that order. The others become noise.
        array: The (mic, 3) positions of the microphones in metres. They give `azimuths`.
        toward: Keep just the source that is nearest to this azimuth, in degrees.
        **options: For the method's constructor.
    """
    mixture = inputs.as_mixture(mixture)
    # A list of filters goes on as it is, as each item's may have a length of their own.
    n_filtered = None if filters is None else inputs.as_filters(filters, mixture).shape[-2]
    layer = shared(method, n_sources, n_filtered, {"sample_rate": sample_rate} | options, mixture)
    tracked = torch.is_grad_enabled() and any(
        x.requires_grad for x in (mixture, *layer.parameters())
    )
    wanted = _wanted(layer, mixture, voices, only, array, toward)
    plain = filters is None and init is None and hardware.has_values(mixture) and not tracked
    if plain and layer.surveys(*mixture.shape[-2:]):
        layer.count_sources(mixture, None)  # it refuses what the method cannot do
        return _identified(_conversations(layer, mixture, lengths, turns, progress), wanted)
    result = layer.forward(
        mixture, filters, lengths=lengths, init=init, progress=progress, turns=turns
    )
    return _identified(result, wanted)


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
    voices: Mapping[str, ArrayLike] | None = None,
    only: bool = False,
    array: ArrayLike | None = None,
    toward: float | None = None,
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
        voices: With `only`, `array` and `toward`, as for `separate`.
        **options: For the method's constructor.
    """
    x = inputs.as_mixture(mixture)
    known = None if filters is None else inputs.as_filters(filters, x)
    if inputs.batch_shape(x, known):
        raise InputError(f"mixture has shape {tuple(x.shape)}; pass one recording, in one room")
    n_filtered = None if known is None else known.shape[1]
    layer = shared(method, n_sources, n_filtered, {"sample_rate": sample_rate} | options, x)
    guide = None if turns is None else as_turns(turns, 1)[0]
    plan = plan_chunks(layer, len(x), x.shape[-1], known, chunk_seconds, guide)
    given = layer, LazyAudio.of(x, layer.sample_rate), known, guide, plan
    wanted, scheduler = (
        _wanted(layer, x, voices, only, array, toward),
        Scheduler(x.device, batch_size),
    )
    return _identified(_in_memory([partial(cut, *given)], [guide], scheduler, progress)[0], wanted)


def _wanted(
    layer: Separator,
    mixture: Tensor,
    voices: Mapping[str, ArrayLike] | None,
    only: bool,
    array: ArrayLike | None,
    toward: float | None,
) -> Wanted | None:
    check_wanted(bool(voices), only, array is not None, toward)
    if not (voices is None or isinstance(voices, Mapping)):
        raise InputError('voices must give a clip for each name, as in {"anna": clip}')
    clips = {name: Clip(audio, layer.sample_rate) for name, audio in (voices or {}).items()}
    positions = None if array is None else as_positions(array, mixture.shape[-2])
    return Wanted.of(layer, clips, only, positions, toward)


def _identified(result: Separation, wanted: Wanted | None) -> Separation:
    """With each item's sources named and chosen."""
    if wanted is None:
        return result
    shape, choices = result.sources.shape[:-2], []
    flat = replace(result, stages=None).map(lambda x: x.reshape(-1, *x.shape[len(shape) :]))
    for index in range(len(flat.sources)):
        item = (listener := Identification(wanted)).add(flat.map(itemgetter(index)))
        choices.append(
            listener.choice(len(item.sources) if item.counts is None else int(item.counts))
        )
        for message in choices[-1].warnings:
            errors.warn(message, index if shape else None)
    flat = chosen(flat, choices, wanted.selects)
    return replace(unflattened(flat, tuple(shape)), stages=result.stages)


def _conversations(
    layer: Separator,
    mixture: Tensor,
    lengths: ArrayLike | int | None,
    turns: Iterable[Any] | None,
    progress: Progress | None,
) -> Separation:
    """A batch in which some recordings may be conversations. All others are separated whole."""
    (*shape, n_mics, length), rate = mixture.shape, layer.sample_rate
    items = mixture.reshape(-1, n_mics, length)
    spans = inputs.as_lengths(length if lengths is None else lengths, tuple(shape), length)
    guides: Sequence[Turns | None] = [None] * len(items)
    guides = guides if turns is None else as_turns(turns, len(items))
    cuts = []
    for item, span, guide in zip(items, spans, guides, strict=True):
        plan = Chunking(span, n_mics, diarised=layer.surveys(n_mics, span))
        cuts.append(partial(cut, layer, LazyAudio.of(item[:, :span], rate), None, guide, plan))

    def padded(result: Separation) -> Separation:
        if result.activity is not None:
            result = replace(result, activity=fit_length(result.activity, step_count(length, rate)))
        result = map_signals(result, partial(fit_length, length=length))
        return replace(result.map(lambda x: x.unsqueeze(0)), stages=[result.stages])

    results = _in_memory(cuts, guides, Scheduler(mixture.device), progress)
    return unflattened(concatenate(list(map(padded, results))), tuple(shape))


def _in_memory(
    cuts: Sequence[Callable[[], Pieces]],
    guides: Sequence[Turns | None],
    scheduler: Scheduler,
    progress: Progress | None,
) -> list[Separation]:
    """Each recording's whole result."""
    shares = [0.0] * len(cuts)

    def report(index: int, share: float) -> None:
        shares[index] = share
        if progress is not None:
            progress(sum(shares) / len(shares))

    lanes = [Lane(own, partial(report, index)) for index, own in enumerate(cuts)]
    blocks = {lane: list(each) for lane, each in scheduler.run(lanes)}
    for index, lane in enumerate(lanes):
        for message in dict.fromkeys(doubt.message for doubt in lane.doubts):
            errors.warn(message, index if len(lanes) > 1 else None)
    return [whole(blocks.pop(lane), guide) for lane, guide in zip(lanes, guides, strict=True)]
