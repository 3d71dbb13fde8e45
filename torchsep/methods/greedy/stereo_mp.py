"""Separation by Stereo Matching Pursuit."""

from typing import Annotated, Literal

import torch
from torch import Tensor

from torchsep.dsp.stft import window_size
from torchsep.methods.base import Batch
from torchsep.methods.batching import MAX_SOURCES
from torchsep.methods.greedy.base import Stereo
from torchsep.methods.options import History, WindowMs
from torchsep.methods.result import Separation
from torchsep.models.atoms import Atoms, synthesise_sources
from torchsep.models.directions import Directions, closeness, directions_of, find_directions
from torchsep.models.pursuit import Pursuit
from torchsep.options import about, with_options

MOST_FOUND = 8

_SURVEY_SHARE = 0.25


@with_options
class StereoMP(Stereo):
    """Stereo Matching Pursuit: Gabor atoms, clustered by pan and delay (Gribonval 2002)."""

    name = "stereo-mp"
    finds_count = True
    bytes_per_sample = 1000

    n_sources: Annotated[
        int | None, about("Number of sources; by default estimated, up to 8.", ge=1, le=MAX_SOURCES)
    ] = None
    mode: Annotated[
        Literal["fast", "exact"], about("fast takes many atoms a round, exact the one best atom.")
    ] = "fast"
    n_iter: Annotated[
        int | None,
        about(
            "Number of rounds; by default 32, or the paper's 2000 in the exact mode.",
            ge=1,
            le=10**6,
        ),
    ] = None
    share: Annotated[
        float,
        about(
            "A fast round takes atoms with at least this share of the largest energy.", gt=0, le=1
        ),
    ] = 0.38
    scales_ms: Annotated[
        tuple[WindowMs, ...], about("The atoms' window lengths.", min_length=1, max_length=16)
    ] = (512.0, 256.0, 128.0, 64.0, 32.0, 8.0)
    survey: Annotated[
        int, about("Fast rounds that first find the delays to search; 0 searches all.", ge=0)
    ] = 10
    history: History = False
    project: Annotated[
        bool, about("Keep each atom's part along its source's pan; the paper sums whole atoms.")
    ] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.sizes = list(dict.fromkeys(window_size(ms, self.sample_rate) for ms in self.scales_ms))

    def count_sources(self, mixture: Tensor, filters: Tensor | None) -> int:
        super().count_sources(mixture, filters)
        return self.n_sources or MOST_FOUND

    def locate(self, batch: Batch) -> tuple[Directions, Atoms]:
        """The sources' directions, from the atoms of a short pursuit over all delays."""
        pursuit = Pursuit(batch.mixture, self.sizes, self.most_delay)
        atoms, _ = pursuit.run(self.survey, _SURVEY_SHARE)
        return self._cluster(atoms), atoms

    def _cluster(self, atoms: Atoms) -> Directions:
        most = self.n_sources or MOST_FOUND
        found = find_directions(atoms, self.most_delay, most, exactly=self.n_sources is not None)
        count = int(found.present.sum(1).max())
        return Directions(*(x.narrow(1, 0, count) for x in found))

    @torch.no_grad()
    def separate(self, batch: Batch) -> Separation:
        sizes, fast = self.sizes, self.mode == "fast"
        pursuit = Pursuit(batch.mixture, sizes, self.most_delay)
        n_rounds, share = (self.n_iter or 32, self.share) if fast else (self.n_iter or 2000, None)
        # An atom that is free to take any delay takes in parts of two sources.
        found = self.locate(batch)[0] if fast and self.most_delay and self.survey else None
        allowed = found and found.delays.masked_fill(~found.present, torch.nan)
        atoms, energies = pursuit.run(n_rounds, share, allowed, batch.callback)
        pans, delays, present = found or self._cluster(atoms)
        count = pans.shape[1]
        nearest = closeness(atoms, pans, delays).masked_fill(~present.unsqueeze(-1), -2).argmax(1)
        atoms = atoms._replace(source=nearest)
        level, length = batch.level.view(-1, 1), batch.mixture.shape[-1]
        summed = _project(atoms, pans, delays) if self.project else atoms
        return self.result(
            synthesise_sources(summed, sizes, count, length),
            pans=pans.masked_fill(~present, torch.nan),
            delays=delays.masked_fill(~present, torch.nan),
            directions=directions_of(atoms),
            atoms=atoms._replace(weight=atoms.weight * level),
            objective=energies * level.square() if self.history else None,
        )


def _project(atoms: Atoms, pans: Tensor, delays: Tensor) -> Atoms:
    """Keep the part of each atom that lies along its source's pan; the rest is interference."""
    pan, delay = (x.gather(1, atoms.source) for x in (pans, delays))
    # At another delay, an inverted channel may only stand for half a period.
    pan = torch.where(atoms.delay == delay, pan, pan.copysign(atoms.pan))
    return atoms._replace(pan=pan, weight=atoms.weight * (atoms.pan - pan).cos())
