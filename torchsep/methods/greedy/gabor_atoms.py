"""One scale of the stereo dictionary: real Gabor atoms at any phase, pan and delay."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algebra import power
from torchsep.methods.atoms import WINDOW, Atoms
from torchsep.operators.gabor import named_window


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
        self.omega = torch.arange(self.n_bins).to(like) * (2 * math.pi / size)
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

    def frames(self, signal: Tensor, most_delay: int = 0) -> Tensor:
        """(..., time) to a view of (..., frame, most_delay + size + most_delay)."""
        inside = signal.narrow(
            -1, self.first - most_delay, (self.n_frames + 3) * self.hop + 2 * most_delay
        )
        return inside.unfold(-1, self.size + 2 * most_delay, self.hop)

    def rough_energies(self, residual: Tensor) -> Tensor:
        """(batch, frame, bin): about what an atom takes if some delay aligns the channels."""
        energies = power(torch.fft.rfft(self.frames(residual) * self.window)).sum(1)
        return energies.mul_(self.gains.square().mean(-1))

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

    def fit(self, residual: Tensor, places: Tensor, allowed: Tensor) -> Atoms:
        """The best atom at each of (batch, atom) indices into the flattened (frame, bin).

        `allowed` is (batch, 1, delay): true for the delays to search.
        """
        frame, bin_ = places // self.n_bins, places % self.n_bins
        items = torch.arange(len(places), device=places.device).unsqueeze(1)
        segments = self.frames(residual, self.max_delay).transpose(1, 2)[items, frame]
        omega, gains = self.omega[bin_].unsqueeze(-1), self.gains[bin_]
        # Demodulated, all atoms and delays need only one product with the shifted windows.
        angles = omega * (torch.arange(segments.shape[-1]).to(omega) - (segments.shape[-1] - 1) / 2)
        real, imag = (
            (segments * wave.unsqueeze(2)) @ self.shifted.T for wave in (angles.cos(), angles.sin())
        )
        products = torch.complex(real, -imag) * torch.exp(1j * omega * self.delays).unsqueeze(2)
        a, b = _coordinates(products, gains.unflatten(1, (-1, 1, 1))).unbind(2)
        a = a.narrow(-1, self.max_delay, 1)
        best = (_best_energy(a, b) * allowed).argmax(-1, keepdim=True)
        a, b = a.squeeze(-1), b.gather(-1, best).squeeze(-1)

        turn = torch.exp(0.5j * (a * a + b * b).angle())
        turn = torch.where(torch.real(a * turn.conj()) < 0, -turn, turn)
        left, right = (torch.real(x * turn.conj()) for x in (a, b))
        return Atoms(
            scale=torch.full_like(places, self.size),
            time=(frame * self.hop).double() - 0.5,
            frequency=bin_.to(left) / self.size,
            phase=_coordinates(turn, gains).angle(),
            weight=torch.hypot(left, right),
            pan=torch.atan2(right, left),
            delay=best.squeeze(-1) - self.max_delay,
            source=torch.zeros_like(places),
        )


def _coordinates(products: Tensor, gains: Tensor) -> Tensor:
    return torch.view_as_complex(torch.view_as_real(products) * gains)


def _best_energy(a: Tensor, b: Tensor) -> Tensor:
    """The largest `Re(a u)² + Re(b u)²` over unit `u`: a 2×2 matrix's squared singular value."""
    return (power(a) + power(b) + power(a * a + b * b).sqrt()) / 2
