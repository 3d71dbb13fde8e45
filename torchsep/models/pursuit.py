"""Stereo Matching Pursuit (Gribonval 2002), one atom a round or many."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchsep import hardware
from torchsep.algebra import alike, item_sum, power, product
from torchsep.hardware import upload
from torchsep.models.atoms import WINDOW, Atoms, keep
from torchsep.operators.gabor import named_window
from torchsep.solvers.loop import Callback, Solution, State, unroll

# A round takes at most one short atom of each scale in this many samples.
_SAMPLES_PER_SLOT = 256
# Atoms within this many frames and bins overlap too much to be taken in one round.
_MIN_ATOM_DISTANCE = 2
# This is relative to the energy of one sample of the mixture.
_NEGLIGIBLE_ENERGY = 1e-9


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
            wanted = wins & (best.values > _NEGLIGIBLE_ENERGY)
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
            wanted = values.sub(peaks.amax(1, keepdim=True), alpha=share) >= _NEGLIGIBLE_ENERGY
            residual = self._take(residual, index, places, wanted)
        return residual, peaks

    def _take(self, residual: Tensor, index: int, places: Tensor, wanted: Tensor) -> Tensor:
        scale = self.scales[index]
        picks, shapes = scale.fit(residual, places, self._allowed)
        picks = picks._replace(amplitudes=picks.amplitudes * wanted.unsqueeze(-1))
        update = scale.sum_of(picks, shapes, residual)
        # The best common gain: 1 for atoms that do not overlap, and it never raises the energy.
        row, column = update.flatten(1).unsqueeze(1), residual.flatten(1).unsqueeze(2)
        gain = row.bmm(column) / row.bmm(row.mT).clamp_min_(_NEGLIGIBLE_ENERGY / 4)
        picks.amplitudes.mul_(gain)
        self._taken[index].append(picks)
        return torch.addcmul(residual, update, gain, value=-1)


def _energy(state: State) -> Tensor:
    return item_sum(state[0].square())


def _nearby_max(x: Tensor) -> Tensor:
    """The maximum around each point of (..., frame, bin); far quicker than `max_pool2d`."""
    x = pad(x, (_MIN_ATOM_DISTANCE,) * 4)
    for dim, step in itertools.product((-2, -1), (1, _MIN_ATOM_DISTANCE, 1)):
        count = x.shape[dim] - step
        x = torch.maximum(x.narrow(dim, 0, count), x.narrow(dim, step, count))
    return x


class Picks(NamedTuple):
    """(batch, atom) atoms as a round leaves them, before their parameters are worked out.

    `lag` indexes the delays, `turn` is the complex unit of the phase, and `amplitudes` has one
    more axis for the two channels.
    """

    frame: Tensor
    bin: Tensor
    lag: Tensor
    turn: Tensor
    amplitudes: Tensor


class Scale:
    """Atoms of one size, a quarter of it apart, at the frequencies of its FFT.

    A residual is (batch, 2, time), and has `margin` more samples than the signal at each end.
    About a window's centre its cosine and sine are orthogonal. Scaled to unit norm, they give a
    complex coordinate whose angle is the best phase, so no phase is ever searched for.
    """

    def __init__(self, size: int, length: int, margin: int, max_delay: int, like: Tensor) -> None:
        self.size, self.hop, self.max_delay = size, size // 4, max_delay
        self.n_frames, self.n_bins = length // self.hop + 1, size // 2 + 1
        self.first = margin - size // 2
        self.window = named_window(WINDOW, size, like.device, like.dtype)
        self.delays = torch.arange(-max_delay, max_delay + 1, device=like.device)
        self.omega = torch.arange(self.n_bins, **alike(like)) * (2 * math.pi / size)
        self.centring = torch.exp(self.omega * (0.5j * (size - 1)))
        doubled = torch.fft.fft(self.window.square()).repeat(2)[: size + 1 : 2]
        ripple, energy = torch.real(doubled * self.centring.square()), self.window.square().sum()
        squares = torch.stack([energy + ripple, energy - ripple], -1) / 2
        #: (bin, 2): one over the norms of the cosine and the sine, or 0 for one that vanishes.
        self.gains = torch.where(squares > 1e-3 * energy, squares.abs().rsqrt(), 0)
        #: (delay, size + 2 max_delay): the window at each delay.
        self.shifted = (
            pad(self.window, (2 * max_delay,) * 2).unfold(0, size + 2 * max_delay, 1).flip(0)
        )
        # All that a round can do without is made here, as each operation is a launch on a GPU.
        span = size + 2 * max_delay
        self.ramp = (torch.arange(span, **alike(like)) - (span - 1) / 2) * (2 * math.pi / size)
        self.quadrature = upload([[0], [math.pi / 2]], like.device, like.dtype)
        self.twiddles = torch.exp(1j * self.omega.view(-1, 1, 1) * self.delays)
        self.rough_gains = self.gains.square().mean(-1)
        self.items = torch.arange(len(like), device=like.device).unsqueeze(1)
        self.taps, self.is_right = (torch.arange(n, device=like.device) for n in (size, 2))
        self.origins = self.first + self.is_right * (length + 2 * margin - max_delay)

    def frames(self, signal: Tensor, most_delay: int = 0) -> Tensor:
        """(..., time) to a view of (..., frame, most_delay + size + most_delay)."""
        inside = signal.narrow(
            -1, self.first - most_delay, (self.n_frames + 3) * self.hop + 2 * most_delay
        )
        return inside.unfold(-1, self.size + 2 * most_delay, self.hop)

    def rough_energies(self, residual: Tensor) -> Tensor:
        """(batch, frame, bin): about what an atom takes if some delay aligns the channels."""
        energies = power(torch.fft.rfft(self.frames(residual) * self.window)).sum(1)
        return energies.mul_(self.rough_gains)

    def exact_energies(self, residual: Tensor) -> Tensor:
        """(batch, frame, bin): what the atom with the best phase, pan and delay takes."""
        left, right = residual.unbind(1)
        frames = (
            self.frames(left).unsqueeze(2),
            self.frames(right, self.max_delay).unfold(-1, self.size, 1),
        )
        a, b = (
            _coordinates(torch.fft.rfft(x * self.window) * self.centring, self.gains)
            for x in frames
        )
        return _best_energy(a, b).amax(2)

    def fit(self, residual: Tensor, places: Tensor, allowed: Tensor) -> tuple[Picks, Tensor]:
        """The best atom at each of (batch, atom) indices into the flattened (frame, bin).

        `allowed` is (batch, 1, delay): true for the delays to search. Also returns each atom's
        (batch, atom, 1, size) waveform, of unit norm.
        """
        frame, bin_ = places // self.n_bins, places % self.n_bins
        segments = self.frames(residual, self.max_delay).transpose(1, 2)[self.items, frame]
        # Demodulated, all atoms and delays need only one product with the shifted windows.
        waves = torch.addcmul(self.quadrature, bin_.view(*bin_.shape, 1, 1), self.ramp).cos_()
        products = (segments.unsqueeze(3) * waves.unsqueeze(2)) @ self.shifted.T
        products = torch.complex(*products.unbind(3)) * self.twiddles[bin_]
        gains = self.gains[bin_].unsqueeze(2)
        a, b = _coordinates(products, gains.unsqueeze(2)).unbind(2)
        a = a.narrow(-1, self.max_delay, 1)
        sums = torch.addcmul(a * a, b, b)
        # `_best_energy`, but for the left channel's share, which is the same at every delay.
        merit = (sums.abs() + power(b)) * allowed
        best = merit.argmax(-1, keepdim=True)
        turn = sums.gather(-1, best).sgn_().sqrt_()
        amplitudes = torch.real(torch.cat([a, b.gather(-1, best)], -1) * turn.conj())
        waves = waves.narrow(-1, self.max_delay, self.size)
        shapes = product(torch.view_as_real(turn) * gains, waves) * self.window
        return Picks(frame, bin_, best.squeeze(-1), turn.squeeze(-1), amplitudes), shapes

    def sum_of(self, picks: Picks, shapes: Tensor, like: Tensor) -> Tensor:
        """The atoms, in a signal with the shape of the residual `like`."""
        starts = torch.addcmul(self.origins, picks.lag.unsqueeze(-1), self.is_right)
        places = starts.add_(picks.frame.unsqueeze(-1), alpha=self.hop).unsqueeze(-1) + self.taps
        values = shapes * picks.amplitudes.unsqueeze(-1)
        total = torch.zeros_like(like)
        hardware.add_at(total.flatten(1), places.flatten(1), values.flatten(1))
        return total

    def atoms(self, picks: Picks) -> Atoms:
        """The parameters of picks of any shape."""
        left, right = picks.amplitudes.unbind(-1)
        sign = torch.where(left < 0, -1, 1)
        exact = torch.float32 if left.is_mps else torch.float64
        return Atoms(
            scale=torch.full_like(picks.frame, self.size),
            time=(picks.frame * self.hop).to(exact) - 0.5,
            frequency=picks.bin.to(left) / self.size,
            phase=_coordinates(picks.turn * sign, self.gains[picks.bin]).angle(),
            weight=torch.hypot(left, right),
            pan=torch.atan2(right * sign, left.abs()),
            delay=picks.lag - self.max_delay,
            source=torch.zeros_like(picks.frame),
        )


def _coordinates(products: Tensor, gains: Tensor) -> Tensor:
    return torch.view_as_complex(torch.view_as_real(products) * gains)


def _best_energy(a: Tensor, b: Tensor) -> Tensor:
    """The largest `Re(a u)² + Re(b u)²` over unit `u`: a 2×2 matrix's squared singular value."""
    return (power(a) + power(b) + power(a * a + b * b).sqrt()) / 2
