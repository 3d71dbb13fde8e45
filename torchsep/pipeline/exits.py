"""The three kinds of input that need no model of a room: calls, panned mixes and given filters."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from torchsep.algebra import power
from torchsep.frontend import vad
from torchsep.frontend.filters import FilterCheck, Trust, trust_of
from torchsep.hardware import take, upload
from torchsep.methods.base import Batch, Separator
from torchsep.methods.batching import MAX_SOURCES, groups
from torchsep.methods.blind.base import MAX_MICS
from torchsep.methods.conditioning import judge_filters
from torchsep.methods.greedy.stereo_mp import StereoMP
from torchsep.methods.informed.learned import LearnedPALM
from torchsep.models.directions import directions_of
from torchsep.pipeline.clustering import WINDOW_MS
from torchsep.pipeline.finishing import DirectPathWPE, MeanWithInformed, OrderByTDOA
from torchsep.pipeline.state import State

# A rough estimate takes this many rounds of learned PALM in each band.
_ROUGH_ROUNDS = (4, 2, 1)


@dataclass(frozen=True)
class Part:
    """Some rows of a batch, with their images.

    Attributes:
        rows: Their places in the batch.
        state: Theirs.
        found: Other fields of their result.
        finishing: The stages that are still to follow.
    """

    rows: list[int]
    state: State
    found: dict[str, Any] = field(default_factory=dict)
    finishing: Sequence[nn.Module] = ()


@dataclass(frozen=True)
class Informed:
    """The methods for known filters.

    Attributes:
        unrolled: For exact filters.
        hybrid: For exact filters and enough microphones to invert them, unless it is None.
        palm: For filters that may be wrong, unless it is None.
    """

    unrolled: Separator
    hybrid: Separator | None
    palm: LearnedPALM | None

    def exact(self, filters: Tensor) -> Separator:
        """The one for (..., mic, source, tap) filters that are exact."""
        n_mics, n_sources = filters.shape[-3:-1]
        return self.unrolled if self.hybrid is None or n_sources > n_mics else self.hybrid


def call(state: State, turns: Tensor | None, counting: bool, far_end: Sequence[bool]) -> Part:
    """Channels that are apart are the sources. A speaker's is the one that follows their turns.

    All channels of a `far_end` are one party, which comes second.
    """
    mixture, rate, found = state.mixture, state.sample_rate, dict[str, Any]()
    size, n_mics = mixture.shape[:2]
    owned = torch.eye(n_mics, device=mixture.device).expand(size, -1, -1)
    if far_end:
        owned = upload([[not x for x in far_end], far_end], mixture.device, mixture.dtype)
        owned, state = owned.expand(size, -1, -1), replace(state, rule="nearest")
    if turns is not None:
        frame = state.frame(WINDOW_MS)
        levels = vad.at_steps(power(frame(mixture.detach())).sum(-1).unsqueeze(2), frame, rate)
        levels = levels / (levels.mean(-1, keepdim=True) + 1e-20)
        alone = turns / turns.sum(1, keepdim=True).clamp_min(1) ** 3
        owned = one_hot((alone @ levels.mT).argmax(-1), n_mics) * turns.amax(-1, keepdim=True)
    images = owned.to(mixture).unsqueeze(-1) * mixture.unsqueeze(1)
    found["tdoas"] = torch.zeros_like(images.select(-1, 0))
    if turns is not None or counting:
        found["counts"] = (owned.amax(-1) > 0).sum(1)
    if turns is None and counting:
        found["activity"] = vad.of_signals(images, rate, state.config)
    return Part(list(range(size)), replace(state, images=images, activity=turns), found)


def panned(
    state: State, batch: Batch, pursuit: StereoMP, methods: Informed, counting: bool
) -> Iterator[Part]:
    """A panned mix: a matching pursuit finds the pans, which are then its exact filters."""
    with torch.no_grad():
        directions, atoms = pursuit.locate(batch)
    counts = directions.present.sum(1)
    for count, rows in groups(counts.tolist()).items():
        pans, delays = (take(x, rows).narrow(1, 0, count) for x in directions[:2])
        gains = torch.stack([pans.cos(), pans.sin()], 1).unsqueeze(-1)
        method = methods.exact(gains)
        images = method.separate(replace(batch.select(rows), filters=gains, taps=())).images
        found = {"pans": pans, "delays": delays, "directions": take(directions_of(atoms), rows)}
        found["tdoas"] = torch.zeros_like(gains.squeeze(-1).mT)
        if counting:
            activity = vad.of_signals(images, state.sample_rate, state.config)
            found |= {"counts": take(counts, rows), "activity": activity}
        config = replace(state.config, far_mic_db=state.config.far_pan_db)
        part = replace(state.select(rows), images=images, config=config).after(method.name)
        yield Part(rows, part, found)


def with_filters(state: State, batch: Batch, methods: Informed) -> Iterator[Part]:
    """Filters are used as far as a short trial shows them to be right.

    Where they are far off, the state keeps them, and is left for the model to initialise.
    """
    assert batch.filters is not None
    outcomes, (n_mics, n_sources) = (
        judge_filters(batch, state.sample_rate),
        batch.filters.shape[1:3],
    )
    trusts = [Trust.EXACT] * len(outcomes)
    if methods.palm is not None:
        batch = _in_the_order_that_fits(batch, outcomes)
        with torch.no_grad():
            tried = trust_of(*methods.palm.trial(batch), state.config).tolist()
        least = Trust.NONE if 2 <= n_mics <= MAX_MICS and n_sources <= MAX_SOURCES else Trust.NEAR
        pairs = zip(outcomes, tried, strict=True)
        trusts = [min(Trust.NONE if x.unrelated else Trust(y), least) for x, y in pairs]
    # The blind stages must see each item at the length that it has alone.
    spans = batch.spans or [batch.mixture.shape[-1]] * len(trusts)
    keys = [(x, span * (x >= Trust.FAR)) for x, span in zip(trusts, spans, strict=True)]
    for (trust, span), rows in groups(keys).items():
        given, part = batch.select(rows), state.select(rows)
        assert given.filters is not None
        if trust < Trust.NONE:
            method = methods.palm if methods.palm and trust else methods.exact(given.filters)
            # Far filters only give a start, which more rounds will follow.
            rough = methods.palm if trust == Trust.FAR and n_sources >= n_mics else None
            result = (
                method.separate(given) if rough is None else rough.separate(given, _ROUGH_ROUNDS)
            )
            part = replace(part, images=result.images, sources=result.sources).after(method.name)
        if trust < Trust.FAR:
            yield Part(rows, part, {"layers": result.layers})
            continue
        informed = part.images[..., :span] if trust == Trust.FAR else None
        part = replace(part, mixture=part.mixture[..., :span], sources=None)
        part = replace(part, filters=given.filters, informed=informed)
        order = OrderByTDOA() if informed is None else MeanWithInformed()
        yield Part(rows, part, finishing=[order, DirectPathWPE()])


def _in_the_order_that_fits(batch: Batch, outcomes: list[FilterCheck]) -> Batch:
    assert batch.filters is not None
    if not any(outcome.order for outcome in outcomes):
        return batch
    given = range(batch.mixture.shape[1])
    orders = torch.tensor([outcome.order or given for outcome in outcomes]).argsort(1)
    rows = upload(orders, batch.filters.device).view(*orders.shape, 1, 1)
    return replace(batch, filters=batch.filters.take_along_dim(rows, 1))
