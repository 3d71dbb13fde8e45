"""Stereo Matching Pursuit (Gribonval 2002), one atom a round or many."""

import math
from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchsep.algebra import item_sum
from torchsep.methods.atoms import Atoms, keep
from torchsep.methods.greedy.gabor_atoms import Picks, Scale
from torchsep.solvers.loop import Callback, Solution, State, unroll

_SAMPLES_PER_SLOT = 256  # a round has room for one short atom of each scale in this many samples
_APART = 2  # frames and bins within which two atoms overlap too much to go in one round
_NEGLIGIBLE = 1e-9  # energy, where a sample of the mixture has 1


class Pursuit:
    """Takes (batch, 2, time) mixtures at unit power apart into atoms of the given sizes."""

    def __init__(self, mixture: Tensor, sizes: Sequence[int], max_delay: int) -> None:
        self.mixture, self.margin = mixture, max(sizes) + max_delay
        length = mixture.shape[-1]
        self.scales = [Scale(size, length, self.margin, max_delay, mixture) for size in sizes]

    def run(
        self,
        n_rounds: int,
        share: float | None,
        delays: Tensor | None = None,
        callback: Callback | None = None,
    ) -> tuple[Atoms, Tensor]:
        """(batch, atom) atoms, and the (batch, round) energy of the residual after each round.

        A round takes every local maximum with `share` of the largest energy, or without a share
        the one best atom. Given (batch, count) `delays`, fast rounds search those alone.
        """
        searched = self.scales[0].delays
        delays = searched.unsqueeze(0) if delays is None else delays
        self._allowed = (delays.unsqueeze(-1) == searched).any(1, keepdim=True)
        residual = pad(self.mixture, (self.margin, self.margin))
        self._taken: list[list[Picks]] = [[] for _ in self.scales]
        solution: Solution
        if share is None:
            step, state = self._take_best, (residual,)
            solution = unroll(step, state, n_rounds, objective=_energy, callback=callback)
        else:
            peaks = [scale.rough_energies(residual).amax((1, 2)) for scale in self.scales]
            solution = unroll(
                lambda state: self._take_maxima(state, share),
                (residual, torch.stack(peaks, 1)),
                n_rounds,
                objective=_energy,
                callback=callback,
            )
        each = (
            scale.atoms(Picks(*(torch.stack(field, 1) for field in zip(*rounds, strict=True))))
            for scale, rounds in zip(self.scales, self._taken, strict=True)
        )
        atoms = Atoms(*(torch.cat(field, 2).flatten(1) for field in zip(*each, strict=True)))
        assert solution.history is not None
        return keep(atoms, atoms.weight != 0), solution.history

    def _take_best(self, state: State) -> State:
        (residual,) = state
        bests = [scale.exact_energies(residual).flatten(1).max(1) for scale in self.scales]
        winners = one_hot(torch.stack([best.values for best in bests], 1).argmax(1), len(bests))
        for index, (best, wins) in enumerate(zip(bests, winners.bool().unbind(1), strict=True)):
            wanted = wins & (best.values > _NEGLIGIBLE)
            residual = self._take(residual, index, best.indices.unsqueeze(1), wanted.unsqueeze(1))
        return (residual,)

    def _take_maxima(self, state: State, share: float) -> State:
        residual, peaks = state
        for index, scale in enumerate(self.scales):
            energies = scale.rough_energies(residual)
            maxima = energies.mul_(energies == _nearby_max(energies)).flatten(1)
            spacing = _SAMPLES_PER_SLOT * max(1, scale.size / 512) ** 0.5
            slots = math.ceil(self.mixture.shape[-1] / spacing)
            values, places = maxima.topk(min(slots, maxima.shape[1]))
            peaks.select(1, index).copy_(values.select(1, 0))
            wanted = values.sub(peaks.amax(1, keepdim=True), alpha=share) >= _NEGLIGIBLE
            residual = self._take(residual, index, places, wanted)
        return residual, peaks

    def _take(self, residual: Tensor, index: int, places: Tensor, wanted: Tensor) -> Tensor:
        scale = self.scales[index]
        picks, shapes = scale.fit(residual, places, self._allowed)
        picks = picks._replace(amplitudes=picks.amplitudes * wanted.unsqueeze(-1))
        update = scale.sum_of(picks, shapes, residual)
        # The best common gain: 1 for atoms that do not overlap, and it never raises the energy.
        row, column = update.flatten(1).unsqueeze(1), residual.flatten(1).unsqueeze(2)
        gain = row.bmm(column) / row.bmm(row.mT).clamp_min_(_NEGLIGIBLE / 4)
        picks.amplitudes.mul_(gain)
        self._taken[index].append(picks)
        return torch.addcmul(residual, update, gain, value=-1)


def _energy(state: State) -> Tensor:
    return item_sum(state[0].square())


def _nearby_max(x: Tensor) -> Tensor:
    """The maximum around each point of (..., frame, bin); far quicker than `max_pool2d`."""
    x = pad(x, (_APART,) * 4)
    for dim, step in product((-2, -1), (1, _APART, 1)):
        count = x.shape[dim] - step
        x = torch.maximum(x.narrow(dim, 0, count), x.narrow(dim, step, count))
    return x
