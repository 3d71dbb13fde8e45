"""Conditioning: correcting the channels of a batch before separation, and undoing that after it.

A step takes a batch and its sample rate, and returns a better batch and how to restore a result.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchsep import hardware
from torchsep.algebra import per_item, take_rows
from torchsep.config import Config
from torchsep.dsp.signals import at_mics, minimum_phase, unit_power
from torchsep.errors import InputError
from torchsep.frontend import channels
from torchsep.frontend import filters as checks
from torchsep.frontend.clocks import clock_warnings, find_clocks
from torchsep.frontend.content import is_apart, is_panned
from torchsep.frontend.filters import FilterCheck
from torchsep.frontend.reference import FAR_APART, Rule
from torchsep.methods.batching import MAX_SOURCES, Batch, groups
from torchsep.methods.result import Separation, map_signals
from torchsep.operators import Convolution

Restore = Callable[[Separation], Separation]
Step = Callable[[Batch, int], tuple[Batch, Restore]]

DEAD = "dead or noise only"

_UNLIKE = (
    "unlike the others in level over time (counting from 0), as a processed channel or the "
    "loopback of a loudspeaker is; if so, choose the raw microphones with --channels"
)
# A microphone with less than this share of the loudest one's energy is brought up.
_QUIET_MIC_ENERGY = 0.03


def condition_inputs(batch: Batch, rate: int, steps: Sequence[Step]) -> tuple[Batch, Restore]:
    """Apply the steps in order; their restorers run in reverse. A traced batch is left alone."""
    restorers: list[Restore] = []
    for step in steps if hardware.has_values(batch.mixture) else ():
        batch, restore = step(batch, rate)
        restorers.insert(0, restore)
    return batch, lambda result: reduce(lambda x, restore: restore(x), restorers, result)


def _unchanged(result: Separation) -> Separation:
    return result


def _rescaled(
    batch: Batch, mixture: Tensor, gains: Tensor | None = None, **changes: Any
) -> tuple[Batch, Restore]:
    """With a new mixture, times (batch, mic, 1) gains, brought back to unit power."""
    count = batch.observed.sum(-1, keepdim=True) * mixture.shape[1]
    mixture, size = unit_power(mixture if gains is None else mixture * gains, (1, 2), count)
    init = None if batch.init is None else batch.init / size
    batch = batch if gains is None else _priors_times(batch, gains)

    def restore(result: Separation) -> Separation:
        result = map_signals(result, lambda x: x * per_item(size, x))
        return result if gains is None else _with_gains(result, 1 / gains)

    return replace(batch, mixture=mixture, level=batch.level * size, init=init, **changes), restore


def _priors_times(batch: Batch, gains: Tensor) -> Batch:
    """The priors follow the channels through their (batch, mic, 1) gains."""
    if batch.priors is None:
        return batch
    return replace(batch, priors=batch.priors * gains[:, None, None])


def _with_gains(result: Separation, gains: Tensor) -> Separation:
    """Each microphone times its (batch, mic, 1) gain, and so the sources that are taken at one."""
    gains, sources = gains.unsqueeze(1), result.sources
    if result.ref_mics is not None:
        sources = sources * at_mics(gains, result.ref_mics)
    return replace(result, sources=sources, images=result.images * gains)


def live_channels(batch: Batch, rate: int, ref_mic: int) -> list[tuple[bool, ...]]:
    """For each item, which channels hold sound. It warns of the others."""
    alive = channels.live(batch.mixture, batch.observed, rate)
    flags = torch.stack([alive, channels.unlike_the_array(batch.mixture, alive, rate)], 1).tolist()
    for row, (live, odd) in enumerate(flags):
        if not all(live):
            moved = f"; channel {live.index(True)} is the reference instead" * (not live[ref_mic])
            batch.warn(row, f"{_named([not x for x in live])} {DEAD} (counting from 0){moved}")
        if any(odd):
            batch.warn(row, f"{_named(odd)} {_UNLIKE}")
    return [tuple(live) for live, _ in flags]


def _named(flags: Sequence[bool]) -> str:
    mics = [str(mic) for mic, flag in enumerate(flags) if flag]
    return f"channels {', '.join(mics)} are" if mics[1:] else f"channel {mics[0]} is"


def warn_if_moved(batch: Batch, ref_mics: Tensor, usual: Tensor, rule: Rule) -> None:
    """Warn of items whose (batch, source) reference microphones differ from the `usual` one."""
    for row, moved in enumerate((ref_mics != usual).any(1).tolist() if rule is None else ()):
        if moved:
            batch.warn(row, FAR_APART)


def drop_dead_channels(live: Sequence[bool], batch: Batch, rate: int) -> tuple[Batch, Restore]:
    """Drop dead channels, whose images come back silent. With one live channel, all are kept."""
    mics = [mic for mic, flag in enumerate(live) if flag]
    ref_mic = channels.reference(live, batch.ref_mic)
    if len(mics) in (1, len(live)):
        return replace(batch, ref_mic=ref_mic, lone=len(mics) == 1), _unchanged
    places = hardware.upload(mics, batch.mixture.device)
    picks = one_hot(places, len(live)).to(batch.mixture)

    def restore(result: Separation) -> Separation:
        assert result.tdoas is not None
        assert result.ref_mics is not None
        tdoas = (result.tdoas @ picks).masked_fill(picks.sum(0) == 0, torch.nan)
        ref_mics = places.take(result.ref_mics)
        return replace(result, images=picks.T @ result.images, tdoas=tdoas, ref_mics=ref_mics)

    mixture = picks @ batch.mixture
    if batch.priors is not None:
        batch = replace(batch, priors=batch.priors[..., places, :])
    return replace(batch, mixture=mixture, ref_mic=mics.index(ref_mic), mics=mics), restore


def remove_dc(batch: Batch, rate: int) -> tuple[Batch, Restore]:
    """Remove DC offsets, which leak into every low bin. No image gets them back."""
    offset = channels.has_dc(batch.mixture, batch.observed, rate)
    centred = channels.centred(batch.mixture, batch.observed)
    return _rescaled(batch, torch.where(offset, centred, batch.mixture))


def synchronise(batch: Batch, rate: int) -> tuple[Batch, Restore]:
    """Put channels from other recorders on the reference's clock; their images go back."""
    if batch.priors is not None:  # the whole recording has been aligned
        return batch, _unchanged
    clocks = find_clocks(batch.mixture, batch.ref_mic, rate)
    warnings = clock_warnings(clocks, rate, batch.mics)
    for row, message in warnings:
        batch.warn(row, message)
    if not warnings:
        return batch, _unchanged

    def restore(result: Separation) -> Separation:
        assert result.tdoas is not None
        images = torch.stack([clocks.inverse.align(x) for x in result.images.unbind(1)], 1)
        return replace(result, images=images, tdoas=result.tdoas + clocks.offsets.mT / rate)

    return replace(batch, mixture=clocks.align(batch.mixture) * batch.observed), restore


def fill_missing_ends(config: Config, batch: Batch, rate: int) -> tuple[Batch, Restore]:
    """Predict a channel from the others where its recorder was not running.

    Left silent, it would make those frames the most telling of all, and lead every model astray.
    Where one channel alone is left there is nothing to separate by, and all counts as noise.
    """
    missing = channels.missing_ends(batch.mixture, batch.observed, rate)
    if not missing.any():
        return batch, _unchanged
    # A party to a call is silent, not missing.
    missing &= ~per_item(is_apart(batch.mixture, rate, config.call_leak_db), missing)
    filled = torch.where(missing, channels.predicted(batch.mixture, missing, rate), batch.mixture)
    filled = filled * ((~missing).sum(1, keepdim=True) > 1)

    def restore(result: Separation) -> Separation:
        return replace(result, images=result.images * ~missing.unsqueeze(1))

    return replace(batch, mixture=filled), restore


def level_channels(config: Config, batch: Batch, rate: int) -> tuple[Batch, Restore]:
    """Give channels of uneven gain one level, except in a panned mix, whose pans those are."""
    energies = batch.mixture.detach().square().sum(-1, keepdim=True)
    shares = energies / energies.amax(1, keepdim=True).clamp_min(1e-20)
    shares = torch.where(shares > 1e-9, shares, 1)
    uneven = shares.amin(1, keepdim=True) < 10 ** (-config.uneven_gain_db / 10)
    panned = is_panned(batch.mixture * shares.rsqrt(), rate, config.panned_phase)
    uneven &= ~per_item(panned, uneven)
    return _rescaled(batch, batch.mixture, torch.where(uneven, shares.rsqrt(), 1))


def correct_polarity(batch: Batch, rate: int) -> tuple[Batch, Restore]:
    """Invert the channels whose polarity is reversed."""
    signs = channels.polarities(batch.mixture, rate, batch.ref_mic)

    def restore(result: Separation) -> Separation:
        atoms, dictionary = result.atoms, result.dictionary
        return replace(
            _with_gains(result, signs),
            atoms=atoms and atoms._replace(pan=atoms.pan * signs.select(1, 1)),
            dictionary=None if dictionary is None else dictionary * signs.unsqueeze(1),
        )

    return replace(_priors_times(batch, signs), mixture=batch.mixture * signs), restore


def speaking_first(batch: Batch, rate: int) -> tuple[Batch, Restore]:
    """Leave out the speakers who have no turn here, so that they cost no work."""
    if batch.turns is None:
        return batch, _unchanged
    speaks = batch.turns.amax(-1) > 0
    (size, speakers), count = speaks.shape, max(1, int(speaks.sum(1).max()))
    if count > MAX_SOURCES:
        raise InputError(
            f"{count} speakers have turns in one piece of audio, and the limit is "
            f"{MAX_SOURCES}; separate it in shorter chunks"
        )
    order = (~speaks).byte().argsort(dim=1, stable=True)
    rows = order + speakers * torch.arange(size, device=order.device).unsqueeze(1)

    def in_place(x: Tensor, filler: float) -> Tensor:
        whole = x.new_full((size * speakers, *x.shape[2:]), filler)
        whole.index_copy_(0, rows.narrow(1, 0, x.shape[1]).flatten(), x.flatten(0, 1))
        return whole.unflatten(0, (size, speakers))

    def restore(result: Separation) -> Separation:
        fillers = {"sources": 0, "images": 0, "activity": 0, "speech": 0, "tdoas": torch.nan}
        fillers["ref_mics"] = batch.ref_mic
        placed: dict[str, Any] = {x: in_place(getattr(result, x), fillers[x]) for x in fillers}
        return replace(result, **placed)

    first = order.narrow(1, 0, count)
    kept: dict[str, Any] = {
        name: take_rows(x, first)
        for name in ("turns", "priors", "speech")
        if (x := getattr(batch, name)) is not None
    }
    return replace(batch, **kept), restore


def level_by_filters(batch: Batch, rate: int) -> tuple[Batch, Restore]:
    """Amplify a microphone that is very quiet but not dead, in the mixture and in the filters."""
    assert batch.filters is not None
    energies = batch.unit_filters()[0].square().sum((2, 3)), batch.mixture.square().sum(-1)
    known, heard = (x / x.amax(1, keepdim=True).clamp_min(1e-30) for x in energies)
    share = torch.maximum(known, heard).clamp_min(1e-12)
    quiet = (share < _QUIET_MIC_ENERGY) & (known > 1e-12)
    if not quiet.any():
        return batch, _unchanged
    quiet &= channels.live(batch.mixture, batch.observed, rate)
    gains = torch.where(quiet, share.rsqrt(), 1).unsqueeze(-1)
    return _rescaled(batch, batch.mixture, gains, filters=batch.filters * gains.unsqueeze(-1))


def mute_ill_conditioned_bands(batch: Batch, rate: int) -> tuple[Batch, Restore]:
    """Attenuate those bands in both the mixture and the filters, which keeps the model exact."""
    assert batch.filters is not None
    excess = checks.excess_gain(batch.mixture, batch.unit_filters()[0], rate)
    faulty = (excess > 0).any(-1).view(-1, 1, 1)
    if not faulty.any():
        return batch, _unchanged
    equaliser = minimum_phase(-excess / 2).unflatten(1, (1, 1, 1, -1))

    def equalised(x: Tensor) -> Tensor:
        rows = x.expand(len(faulty), *x.shape[1:]).flatten(1, -2).unsqueeze(2)
        filtered: Tensor = Convolution(equaliser, x.shape[-1], "causal")(rows)
        return torch.where(per_item(faulty, x), filtered.view(-1, *x.shape[1:]), x)

    taps = torch.tensor(batch.taps or [batch.filters.shape[-1]]).view(-1, 1, 1, 1)
    inside = hardware.upload(torch.arange(batch.filters.shape[-1]) < taps, batch.filters.device)
    filters = equalised(batch.filters) * inside
    return _rescaled(batch, equalised(batch.mixture) * batch.observed, filters=filters)


def blind_steps(live: Sequence[bool], config: Config) -> list[Step]:
    """What `auto` does to a recording without filters, which has those `live` channels."""
    return [
        partial(drop_dead_channels, live),
        remove_dc,
        synchronise,
        partial(fill_missing_ends, config),
        partial(level_channels, config),
        correct_polarity,
        speaking_first,
    ]


WITH_FILTERS: tuple[Step, ...] = remove_dc, level_by_filters, mute_ill_conditioned_bands


def judge_filters(batch: Batch, rate: int) -> list[FilterCheck]:
    """Whether each item's filters fit it, with a warning if not. If unsure, they are accepted."""
    assert batch.filters is not None
    outcomes = [FilterCheck()] * len(batch.mixture)
    if not hardware.has_values(batch.mixture):
        return outcomes
    taps = batch.taps or [batch.filters.shape[-1]] * len(outcomes)
    for window_ms, rows in groups(checks.window_for(x, rate) for x in taps).items():
        part = batch.select(rows)
        given = part.mixture, part.observed, part.unit_filters()[0]
        for row, outcome in zip(rows, checks.judge(*given, rate, window_ms), strict=True):
            outcomes[row] = outcome
            if outcome.warning is not None:
                batch.warn(row, outcome.warning)
    return outcomes
