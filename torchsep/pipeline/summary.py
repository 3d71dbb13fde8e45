"""From a blind state to its result: the count, where each source is, and what is in doubt."""

from dataclasses import replace
from typing import Any, Literal

import torch

from torchsep.algebra import take_rows
from torchsep.errors import spelled
from torchsep.frontend.reference import far_apart
from torchsep.methods.batching import Batch
from torchsep.methods.result import Separation, map_sources
from torchsep.pipeline.finishing import tdoas_of
from torchsep.pipeline.state import Keep, State

AT_THE_LIMIT = "{} sources were found, which is the limit; any others are in the noise"
NOBODY = "no source was found: the recording holds only noise, or silence"
NO_VOICE = "{} of the sources {} no voice, and left silent"

# A source with less than this share of the strongest one's energy was not found.
_INAUDIBLE_ENERGY = 1e-3


def not_found(count: int, wanted: object) -> str:
    """The warning that there seem to be fewer sources than were asked for."""
    return (
        f"{count} of the {wanted} sources that were asked for could not be found, so their tracks "
        f"may be silent, or hold noise or a part of another source; "
        f"try {spelled('n_sources', 'auto')}"
    )


def summarise(
    state: State,
    found: dict[str, Any],
    batch: Batch,
    wanted: int | Literal["auto"] | None,
    keep: Keep,
) -> Separation:
    """The result, with the fields `found` so far. It reads back from the device once."""
    assert state.speech is not None
    config, present, mics = state.config, state.present, state.references()
    counted = wanted == "auto" and batch.turns is None and state.presence is not None
    others = present & (state.speech < 0.5) & (keep == "speech" and batch.turns is None)
    doubted = present & ~others & (isinstance(wanted, int) and batch.turns is None)
    energies = state.images.detach().square().sum((2, 3))
    faint = energies < _INAUDIBLE_ENERGY * energies.amax(1, keepdim=True)
    if state.presence is None:
        doubted &= False
    else:  # the networks cannot tell how many other sounds there are, which `keep="all"` asks for
        judged = (state.speech > 0.5) | (keep != "all")
        doubted &= faint | (judged & (state.presence < config.least_presence))
    moved = (mics != state.ref_mic) & (state.rule is None)
    limit = min(config.usual_sources, config.most_sources)
    rows = torch.stack([present, others, doubted, moved], 1).sum(2).tolist()
    for row, (count, n_others, n_doubted, n_moved) in enumerate(rows):
        doubts = (
            (n_moved, far_apart()),
            (counted and not count, NOBODY),
            (counted and count == limit, AT_THE_LIMIT.format(limit)),
            (n_doubted, not_found(n_doubted, wanted)),
            (n_others, NO_VOICE.format(n_others, "are" if n_others > 1 else "is")),
        )
        for applies, message in doubts:
            if applies:
                batch.warn(row, message)

    state = replace(state, ref_mics=mics, speech=state.speech * present)
    if counted:
        state = state.first_sources(width := max(1, *(count for count, *_ in rows)))
        present, others = present[:, :width], others[:, :width]
    if keep == "speech":
        sources = None if state.sources is None else state.sources * ~others.unsqueeze(-1)
        state = replace(state, images=state.images * ~others[..., None, None], sources=sources)
    if state.activity is not None:
        speaks = present if counted else state.activity.amax(-1) > 0
        found = {"counts": speaks.sum(1), "activity": state.activity} | found
        present = speaks
    if "tdoas" not in found:
        tdoas = tdoas_of(state, state.ref_mic)
        absent = ~present.unsqueeze(-1) & (state.activity is not None)
        found = found | {"tdoas": tdoas.masked_fill(absent, torch.nan)}
    result = state.result(**found)
    return _in_order_of_first_turns(result) if counted else result


def _in_order_of_first_turns(result: Separation) -> Separation:
    assert result.activity is not None
    steps = (result.activity.cumsum(-1) == 0).sum(-1)
    order = steps.argsort(dim=1, stable=True)
    return map_sources(result, lambda x: take_rows(x, order))
