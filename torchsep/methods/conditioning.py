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
from torchsep.frontend import channels, echo, mending, roles
from torchsep.frontend import filters as checks
from torchsep.frontend.clocks import Clocks, clock_warnings, exact_slip, find_clocks
from torchsep.frontend.content import is_apart, is_panned
from torchsep.frontend.filters import FilterCheck
from torchsep.frontend.reference import Rule, far_apart
from torchsep.frontend.roles import Verdict
from torchsep.methods.batching import MAX_SOURCES, Batch, groups
from torchsep.methods.result import Separation, map_signals
from torchsep.operators import Convolution

Restore = Callable[[Separation], Separation]
Step = Callable[[Batch, int], tuple[Batch, Restore]]

# A microphone with less than this share of the loudest one's energy is brought up.
_QUIET_MIC_ENERGY = 0.03
_SCATTER = 1.4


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
    each = channels.live(batch.mixture, batch.observed, rate).tolist()
    for row, live in enumerate(each):
        dead = tuple((mic, roles.DEAD) for mic, flag in enumerate(live) if not flag)
        for message in findings(Verdict(len(live), unusable=dead), ref_mic, ""):
            batch.warn(row, message)
    return [tuple(live) for live in each]


def findings(verdict: Verdict, ref_mic: int, left: str = ", and left out") -> list[str]:
    """What was found in the channels and done about it, in words."""
    said, reasons = [], dict(verdict.unusable)
    for reason in dict.fromkeys(reasons.values()):
        some = [n for n in reasons if reasons[n] == reason]
        moved = f"; channel {reference_of(verdict, ref_mic)} is the reference instead"
        text = f"{_named(some)} {reason} (counting from 0){left}{moved * (ref_mic in some)}"
        said += [text] * (reason != roles.GIVEN)
    mended = (
        (verdict.windy, "in wind, which was replaced from the other microphones"),
        (
            [verdict.wandering] * (verdict.wandering is not None),
            "under gain control, which was undone",
        ),
        (
            [verdict.slip[0]] if verdict.slip else [],
            "short of some samples, and was put back in step",
        ),
    )
    return said + [f"{_named(some)} {what}" for some, what in mended if some]


def found_playback(verdict: Verdict) -> list[str]:
    """The same for channels that proved to be a loudspeaker's."""
    text = "what a loudspeaker played (counting from 0), and its echo was removed"
    return [f"{_named(verdict.playback)} {text}"] if verdict.playback else []


def _named(mics: Sequence[int | None]) -> str:
    return f"channels {', '.join(map(str, mics))} are" if mics[1:] else f"channel {mics[0]} is"


def reference_of(verdict: Verdict, ref_mic: int | None) -> int:
    """The channel that was asked for if it is a microphone, and else the best one."""
    return next(
        n for n in (ref_mic, verdict.best, *verdict.mics) if n in verdict.mics and n is not None
    )


def warn_if_moved(batch: Batch, ref_mics: Tensor, usual: Tensor, rule: Rule) -> None:
    """Warn of items whose (batch, source) reference microphones differ from the `usual` one."""
    for row, moved in enumerate((ref_mics != usual).any(1).tolist() if rule is None else ()):
        if moved:
            batch.warn(row, far_apart())


def cancel_echo(verdict: Verdict, party: bool, batch: Batch, rate: int) -> tuple[Batch, Restore]:
    """Take the loudspeakers' echo out of the microphones. A `party`'s images get it back."""
    mics, played = (
        hardware.upload(x, batch.mixture.device) for x in (verdict.mics, verdict.playback)
    )
    given = (batch.mixture.index_select(1, x) for x in (mics, played))
    echoes = echo.echo_in(next(given), next(given), batch.observed, rate)
    echoes = (
        torch.zeros_like(batch.mixture)
        .unsqueeze(1)
        .repeat(1, len(played), 1, 1)
        .index_copy(2, mics, echoes)
    )

    def restore(result: Separation) -> Separation:
        own = result.images.index_select(2, played).square().sum(-1)
        shares = own / (own.sum(1, keepdim=True) + 1e-20)
        heard = (shares @ echoes.flatten(2)).view_as(result.images)
        return replace(result, images=result.images + heard)

    return replace(batch, mixture=batch.mixture - echoes.sum(1)), restore if party else _unchanged


def keep_dialogue(centre: int, batch: Batch, rate: int) -> tuple[Batch, Restore]:
    """The centre of a surround mix alone, less what it shares with the other channels."""
    before, own, after = batch.mixture.tensor_split([centre, centre + 1], 1)
    own = own - echo.bleed_in(own, torch.cat([before, after], 1), rate) * batch.observed
    batch = replace(batch, mixture=torch.cat([before, own, after], 1), ref_mic=centre)
    return keep_channels([centre], batch, rate)


def keep_channels(kept: list[int], batch: Batch, rate: int) -> tuple[Batch, Restore]:
    """Leave out all other channels, whose images come back silent."""
    count = batch.mixture.shape[1]
    if len(kept) == count:
        return batch, _unchanged
    places = hardware.upload(kept, batch.mixture.device)
    picks = one_hot(places, count).to(batch.mixture)
    if batch.priors is not None:
        batch = replace(batch, priors=batch.priors[..., places, :])
    ref_mic, mixture = kept.index(batch.ref_mic), batch.mixture.index_select(1, places)
    batch, rescale = _rescaled(batch, mixture, ref_mic=ref_mic, mics=kept)

    def restore(result: Separation) -> Separation:
        assert result.tdoas is not None
        assert result.ref_mics is not None
        tdoas = (result.tdoas @ picks).masked_fill(picks.sum(0) == 0, torch.nan)
        images, ref_mics = picks.T @ result.images, places.take(result.ref_mics)
        return rescale(replace(result, images=images, tdoas=tdoas, ref_mics=ref_mics))

    return batch, restore


def declip(batch: Batch, rate: int) -> tuple[Batch, Restore]:
    """Restore the peaks that were clipped."""
    flat = channels.clipped(batch.mixture, batch.observed)
    return replace(batch, mixture=mending.declipped(batch.mixture, flat, rate)), _unchanged


def close_slip(verdict: Verdict, batch: Batch, rate: int) -> tuple[Batch, Restore]:
    """Put a channel that dropped samples back in step. Its images return to its own clock."""
    assert verdict.slip is not None
    pair = [verdict.slip.channel, next(n for n in verdict.mics if n != verdict.slip.channel)]
    spans = [exact_slip(x[pair], *verdict.slip[1:], rate) for x in batch.mixture]
    return _on(Clocks.slipping(batch.mixture, pair[0], spans), batch)


def _on(clocks: Clocks, batch: Batch) -> tuple[Batch, Restore]:
    def restore(result: Separation) -> Separation:
        images = torch.stack([clocks.inverse.align(x) for x in result.images.unbind(1)], 1)
        return replace(result, images=images)

    return replace(batch, mixture=clocks.align(batch.mixture) * batch.observed), restore


def undo_gain_control(place: int, batch: Batch, rate: int) -> tuple[Batch, Restore]:
    """Hold that microphone of a pair at the level of the other. Its images stay so."""
    order = [place, 1 - place]
    pair = torch.stack([batch.mixture[:, n] for n in order], 1)
    steady = pair[:, 0] * channels.relative_gain(pair, rate), pair[:, 1]
    return _rescaled(batch, torch.stack([steady[n] for n in order], 1))


def remove_dc(batch: Batch, rate: int) -> tuple[Batch, Restore]:
    """Remove DC offsets, which leak into every low bin. No image gets them back."""
    offset = channels.has_dc(batch.mixture, batch.observed, rate)
    if hardware.known_all_false(offset):
        return batch, _unchanged
    centred = channels.without_dc(batch.mixture, batch.observed, rate)
    return _rescaled(batch, torch.where(offset, centred, batch.mixture))


def synchronise(config: Config | None, batch: Batch, rate: int) -> tuple[Batch, Restore]:
    """Put channels from other recorders on the reference's clock; their images go back.

    That leaves gaps at their ends, which are filled if there is a `config`.
    """
    if batch.priors is not None:  # the whole recording has been aligned
        return batch, _unchanged
    clocks = find_clocks(batch.mixture, batch.ref_mic, rate)
    warnings = clock_warnings(clocks, rate, batch.mics)
    for row, message in warnings:
        batch.warn(row, message)
    if not warnings:
        return batch, _unchanged

    batch, back = _on(clocks, batch)
    batch, unfill = fill_gaps(config, batch, rate) if config else (batch, _unchanged)

    def restore(result: Separation) -> Separation:
        assert result.tdoas is not None
        return replace(back(unfill(result)), tdoas=result.tdoas + clocks.offsets.mT / rate)

    return batch, restore


def fill_gaps(config: Config, batch: Batch, rate: int) -> tuple[Batch, Restore]:
    """Predict a channel from the others where nothing was recorded on it. Its images keep the gap.

    Left silent, it would make those frames the most telling of all, and lead every model astray.
    """
    x = batch.mixture
    # A party to a call is silent, not missing; and so is a side of a panned mix.
    whole = is_apart(x, rate, config.call_leak_db) | is_panned(x, rate, config.panned_phase)
    missing = channels.gaps(x, rate) & ~per_item(whole, x)
    trust = mending.trust_beside_gaps(missing, mending.frame_for(x, rate))
    filled = torch.where(missing, mending.mended(x, trust, rate, _SCATTER) * batch.observed, x)

    def restore(result: Separation) -> Separation:
        return replace(result, images=result.images * ~missing.unsqueeze(1))

    return replace(batch, mixture=filled), restore


def remove_wind(windy: Sequence[bool], batch: Batch, rate: int) -> tuple[Batch, Restore]:
    """Replace the gusts on those microphones by what the others predict."""
    flags = hardware.upload(windy, batch.mixture.device)
    trust = mending.trust_in_wind(batch.mixture.detach(), flags, rate)
    return _rescaled(batch, mending.mended(batch.mixture, trust, rate) * batch.observed)


def level_channels(config: Config, batch: Batch, rate: int) -> tuple[Batch, Restore]:
    """Give channels of uneven gain one level, except in a panned mix, whose pans those are."""
    energies = batch.mixture.detach().square().sum(-1, keepdim=True)
    shares = energies / energies.amax(1, keepdim=True).clamp_min(1e-20)
    shares = torch.where(shares > 1e-9, shares, 1)
    uneven = shares.amin(1, keepdim=True) < 10 ** (-config.uneven_gain_db / 10)
    if hardware.known_all_false(uneven):
        return batch, _unchanged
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


def blind_steps(verdict: Verdict, party: bool, config: Config) -> list[Step]:
    """What `auto` does to a recording without filters. With `party`, its far end is a source."""
    steps: list[tuple[object, Step]] = [
        (verdict.clipped, declip),
        (verdict.slip, partial(close_slip, verdict)),
        (True, remove_dc),
        (verdict.playback, partial(cancel_echo, verdict, party)),
        (True, partial(keep_channels, sorted([*verdict.mics, *verdict.playback * party]))),
    ]
    if len(mics := verdict.mics) > 1:
        steps += [
            (True, partial(synchronise, None if verdict.gaps else config)),
            (verdict.gaps, partial(fill_gaps, config)),
            (verdict.windy, partial(remove_wind, [n in verdict.windy for n in mics])),
            (
                verdict.wandering in mics,
                partial(undo_gain_control, int(verdict.wandering != mics[0])),
            ),
            (True, partial(level_channels, config)),
            (True, correct_polarity),
        ]
    return [step for needed, step in steps if needed] + [speaking_first]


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
