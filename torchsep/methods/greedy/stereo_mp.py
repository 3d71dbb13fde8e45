"""Separation by Stereo Matching Pursuit."""

from typing import Annotated, Literal

import torch
from torch import Tensor

from torchsep import hardware
from torchsep.methods.atoms import synthesise_sources
from torchsep.methods.base import Batch, window_size
from torchsep.methods.blind.base import MAX_SOURCES
from torchsep.methods.greedy.base import Stereo
from torchsep.methods.greedy.directions import closeness, find_directions
from torchsep.methods.greedy.pursuit import Pursuit
from torchsep.methods.options import History, WindowMs, about, with_options
from torchsep.methods.result import Separation

MOST_FOUND = 8


@with_options
class StereoMP(Stereo):
    """Stereo Matching Pursuit: Gabor atoms, clustered by pan and delay (Gribonval 2002)."""

    name = "stereo-mp"
    bytes_per_sample = 1000

    n_sources: Annotated[
        int | None, about("Sources; by default estimated, up to 8.", ge=1, le=MAX_SOURCES)
    ] = None
    mode: Annotated[
        Literal["fast", "exact"], about("fast takes many atoms a round, exact the one best atom.")
    ] = "fast"
    n_iter: Annotated[
        int | None, about("Rounds; by default 50, or the paper's 2000 if exact.", ge=1, le=10**6)
    ] = None
    share: Annotated[
        float, about("Of the largest energy, that an atom needs in a fast round.", gt=0, le=1)
    ] = 0.5
    scales_ms: Annotated[
        tuple[WindowMs, ...], about("The atoms' window lengths.", min_length=1, max_length=16)
    ] = (512.0, 256.0, 128.0, 64.0, 32.0, 8.0)
    history: History = False

    def count_sources(self, mixture: Tensor, filters: Tensor | None) -> int:
        super().count_sources(mixture, filters)
        return self.n_sources or MOST_FOUND

    @torch.no_grad()
    def separate(self, batch: Batch) -> Separation:
        sizes = list(dict.fromkeys(window_size(ms, self.sample_rate) for ms in self.scales_ms))
        n_rounds, share = (50, self.share) if self.mode == "fast" else (2000, None)
        pursuit = Pursuit(batch.mixture, sizes, self.reach)
        atoms, energies = pursuit.run(self.n_iter or n_rounds, share, batch.callback)

        most = self.n_sources or MOST_FOUND
        found = find_directions(atoms, self.reach, most, exactly=self.n_sources is not None)
        count = hardware.largest(found.present.sum(1), otherwise=most)
        pans, delays, present = (x.narrow(1, 0, count) for x in found)
        nearest = closeness(atoms, pans, delays).masked_fill(~present.unsqueeze(-1), -2).argmax(1)
        atoms = atoms._replace(source=nearest)
        level = batch.level.view(-1, 1)
        return self.result(
            synthesise_sources(atoms, sizes, count, batch.mixture.shape[-1]),
            pans=pans.masked_fill(~present, torch.nan),
            delays=delays.masked_fill(~present, torch.nan),
            atoms=atoms._replace(weight=atoms.weight * level),
            objective=energies * level.square() if self.history else None,
        )
