"""What a method returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.models.atoms import Atoms

_SIGNALS = ("sources", "images", "layers", "noise")
_FOR_EACH_SOURCE = (
    "sources",
    "images",
    "pans",
    "delays",
    "tdoas",
    "activity",
    "ref_mics",
    "speech",
    "azimuths",
)
_LISTS = ("stages", "speakers")
_DIRECTIONS = ("pans", "delays", "directions", "tdoas")


@dataclass(frozen=True)
class Separation:
    """Separated signals, with the mixture's batch axes, length and device.

    Where the number of sources is estimated, items with fewer than the others get silent ones,
    whose pan and delay are NaN.

    Attributes:
        sources: (..., source, time): dry if the filters are known, else the images at `ref_mics`.
        images: (..., source, mic, time): each source as the microphones hear it.
        layers: (..., layer, source, time): the tonal and transient parts, which sum to
            `sources`. Hybrid methods only.
        objective: (..., iteration): the objective after each iteration, with `history=True`.
        kernels: Complex (..., mic, source, lag, bin), of unit norm: the estimated convolutive
            transfer function. `c-palm`, `civa` and `lciva` only.
        pans: (..., source) radians, from 0 (left) to π/2 (right). Greedy methods, and `auto` on
            a panned mix.
        delays: (..., source) samples by which the right channel lags; with `pans`.
        directions: (..., atom, 2): the pan and delay of each atom, which those were found from.
            NaN pads a batch.
        atoms: The atoms of `stereo-mp`.
        dictionary: (..., atom, 2, sample): the atoms that `assd` or `ksvd` learned.
        noise: (..., mic, time): what belongs to no source, so that it and the images sum to the
            mixture. With `denoise`, `dereverb`, turns, or a count of "auto".
        tdoas: (..., source, mic) seconds by which each microphone lags `ref_mic`; NaN for one
            that was left out. Blind `auto` only.
        counts: (...) sources in each item, whose other rows are silent. With turns, or a count
            of "auto".
        activity: (..., source, step) from 0 to 1: whether each source sounds, at 100 steps a
            second; with `counts`.
        stages: The names of the stages that ran, in order. For a batch, nested lists hold those
            of each item. `auto` only.
        ref_mics: (..., source): the microphone at which each source was taken. Without filters.
        speech: (..., source) from 0 to 1: how surely each source is a voice. Blind `auto` only.
        roles: (..., channel): 0 for a microphone, 1 for what a loudspeaker played, and 2 for a
            channel that was left out. Blind `auto` only.
        speakers: Each source's name among the `voices`, or None; nested as `stages` is.
        azimuths: (..., source) degrees, anticlockwise from the x axis of a given `array`.
    """

    sources: Tensor
    images: Tensor
    layers: Tensor | None = None
    objective: Tensor | None = None
    kernels: Tensor | None = None
    pans: Tensor | None = None
    delays: Tensor | None = None
    directions: Tensor | None = None
    atoms: Atoms | None = None
    dictionary: Tensor | None = None
    noise: Tensor | None = None
    tdoas: Tensor | None = None
    counts: Tensor | None = None
    activity: Tensor | None = None
    stages: list[Any] | None = None
    ref_mics: Tensor | None = None
    speech: Tensor | None = None
    roles: Tensor | None = None
    speakers: list[Any] | None = None
    azimuths: Tensor | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> "Separation":
        """Apply `function` to every tensor, as in `out.map(torch.Tensor.cpu)`."""
        mapped: dict[str, Any] = {
            name: Atoms(*map(function, value)) if isinstance(value, Atoms) else function(value)
            for name, value in vars(self).items()
            if isinstance(value, Tensor | Atoms)
        }
        return replace(self, **mapped)


def map_signals(result: Separation, function: Callable[[Tensor], Tensor]) -> Separation:
    """Apply `function` to the tensors that end in a time axis."""
    return _map_fields(result, _SIGNALS, function)


def map_sources(result: Separation, function: Callable[[Tensor], Tensor]) -> Separation:
    """Apply `function` to the tensors that have a row for each source."""
    return _map_fields(result, _FOR_EACH_SOURCE, function)


def with_silent_sources(result: Separation, count: int) -> Separation:
    """A batch with at least that many sources, of which the added ones are silent."""
    missing = count - result.sources.shape[1]
    if missing <= 0:
        return result
    return map_sources(result, lambda x: pad(x, (0, 0) * (x.ndim - 2) + (0, missing)))


def _map_fields(
    result: Separation, names: Sequence[str], function: Callable[[Tensor], Tensor]
) -> Separation:
    values = {name: getattr(result, name) for name in names}
    mapped: dict[str, Any] = {name: function(x) for name, x in values.items() if x is not None}
    return replace(result, **mapped)


def unflattened(result: Separation, shape: tuple[int, ...]) -> Separation:
    """With its one batch axis as those of `shape`."""
    result = result.map(lambda value: value.reshape((*shape, *value.shape[1:])))

    def nested(each: list[Any]) -> list[Any]:
        for size in reversed(shape):
            each = [each[first : first + size] for first in range(0, len(each), size)]
        return each[0]

    lists: dict[str, Any] = {k: nested(x) for k in _LISTS if (x := getattr(result, k))}
    return replace(result, **lists)


def concatenate(parts: Sequence[Separation]) -> Separation:
    """Join results along their one batch axis, padding those with fewer sources or atoms."""
    joined: dict[str, Any] = {}
    for name in vars(parts[0]):
        values = [getattr(part, name) for part in parts]
        if all(value is None for value in values):
            continue
        if name == "layers" and any(value is None for value in values):
            continue  # `auto` took different ways for different items
        if name == "atoms":
            joined[name] = Atoms(*(_join(field, 0) for field in zip(*values, strict=True)))
        elif name == "stages":
            joined[name] = [names for value in values for names in value]
        elif name in ("counts", "noise"):
            joined[name] = torch.cat(values)
        elif name in _DIRECTIONS:  # `auto` has them for its panned items alone
            like = next(value for value in values if value is not None)
            unknown = [like.new_zeros(len(part.sources), 0, *like.shape[2:]) for part in parts]
            given = [u if x is None else x for x, u in zip(values, unknown, strict=True)]
            joined[name] = _join(given, torch.nan)
        else:
            joined[name] = _join(values, 0)
    if "pans" in joined:
        missing = joined["sources"].shape[1] - joined["pans"].shape[1]
        for name in ("pans", "delays"):
            joined[name] = pad(joined[name], (0, missing), value=torch.nan)
    return Separation(**joined)


def _join(tensors: Sequence[Tensor], filler: float) -> Tensor:
    most = max(x.shape[1] for x in tensors)
    if all(x.shape[1] == most for x in tensors):
        return torch.cat(list(tensors))
    margins = [(0, 0) * (x.ndim - 2) + (0, most - x.shape[1]) for x in tensors]
    return torch.cat([pad(x, m, value=filler) for x, m in zip(tensors, margins, strict=True)])
