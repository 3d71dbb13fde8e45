"""What passes from stage to stage."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal

import torch
from torch import Tensor

from torchsep.algebra import any_nonzero, take_rows
from torchsep.config import Config
from torchsep.dsp.signals import at_mics
from torchsep.dsp.stft import ReducedSTFT, gabor_frame
from torchsep.frontend import reference
from torchsep.frontend.reference import Rule
from torchsep.hardware import take
from torchsep.methods.result import Separation
from torchsep.operators import GaborFrame
from torchsep.options import about

Keep = Annotated[
    Literal["auto", "speech", "all"],
    about("Which sounds are sources: auto takes voices first, speech only those, all any."),
]

# A model overfits a recording that has fewer windows than this.
_MIN_WINDOWS = 16
_WINDOWS_A_CHANNEL = 4
# These fields have an axis of sources.
_OF_SOURCES = "images sources activity speech ref_mics presence filtered unfiltered voices".split()  # noqa: SIM905


@dataclass(frozen=True)
class State:
    """A separation in progress. A stage returns a new one, as by `dataclasses.replace`.

    Attributes:
        mixture: (batch, mic, time), at about unit power: the live channels, on one clock.
        images: (batch, source, mic, time). What they leave of the mixture is noise. An item
            with fewer sources than others in its batch is padded with silent rows.
        sample_rate: In Hz.
        sources: (batch, source, time) dry sources, once there are any.
        activity: (batch, source, step), at 100 steps a second: 1 during turns, if those are known.
        speech: (batch, source) from 0 to 1: how surely each is a voice, once that is known.
        ref_mics: (batch, source): where each source is taken, once that is chosen.
        ref_mic: Where they are taken unless the `rule` says their nearest microphones.
        filters: (batch or 1, mic, source, tap), if they were given but proved to be far off.
        informed: The images that those filters gave, if they were worth trying.
        config: The thresholds.
        seed: Of anything random.
        checkpoint: Recompute in the backward pass.
        compile: Fuse the iterations.
        stages: For each item, the names of the stages that have run.
        presence: (batch, source) from 0 to 1: how surely each source exists.
        filtered: The images as the speech network last left them.
        motion: (batch,) from 0 to 1: whether the talkers walk, once that is known.
        count: The number of sources that was asked for, or None if they are to be counted.
        keep: Which sounds are sources: voices first, voices alone, or any.
        spoken: (batch,) from 0 to 1: how surely anybody speaks, once that is known.
        priors: (batch, speaker, bin, mic, rank): roots of the speakers' spatial covariances, if a
            first pass over the whole recording found them.
        unfiltered: The images that the speech network last read, until they are judged.
        voices: Its estimates from those, as if all were voices.
        progress: Is told how many of the stages have run, and how many there are.
    """

    mixture: Tensor
    images: Tensor
    sample_rate: int
    sources: Tensor | None = None
    activity: Tensor | None = None
    speech: Tensor | None = None
    ref_mics: Tensor | None = None
    ref_mic: int = 0
    rule: Rule = 0
    filters: Tensor | None = None
    informed: Tensor | None = None
    config: Config = field(default_factory=Config)
    seed: int = 1
    checkpoint: bool = False
    compile: bool = False
    stages: tuple[tuple[str, ...], ...] = ()
    presence: Tensor | None = None
    filtered: Tensor | None = None
    motion: Tensor | None = None
    count: int | None = None
    keep: Keep = "auto"
    spoken: Tensor | None = None
    priors: Tensor | None = None
    unfiltered: Tensor | None = None
    voices: Tensor | None = None
    progress: Callable[[int, int], None] | None = None

    @classmethod
    def of(cls, mixture: Tensor, sample_rate: int, **settings: Any) -> "State":
        """Before the start: the mixture is its own one source."""
        return cls(
            mixture, mixture.unsqueeze(1), sample_rate, stages=((),) * len(mixture), **settings
        )

    @property
    def loop(self) -> dict[str, Any]:
        """Options for `unroll`."""
        return {"checkpoint": self.checkpoint, "compile": self.compile}

    @property
    def present(self) -> Tensor:
        """(batch, source): whether each image holds any sound."""
        return any_nonzero(self.images, 2)

    def select(self, rows: list[int]) -> "State":
        """The state of those items."""
        tensors: dict[str, Any] = {
            name: take(x, rows) for name, x in vars(self).items() if isinstance(x, Tensor)
        }
        return replace(self, stages=tuple(self.stages[row] for row in rows), **tensors)

    def first_sources(self, count: int) -> "State":
        """The state of only that many sources."""
        return self if count >= self.images.shape[1] else self._with_sources(lambda x: x[:, :count])

    def reordered(self, order: Tensor) -> "State":
        """The state with its sources in that (batch, source) order."""
        return self._with_sources(lambda x: take_rows(x, order))

    def _with_sources(self, change: Callable[[Tensor], Tensor]) -> "State":
        own: dict[str, Any] = {
            k: change(x) for k in _OF_SOURCES if (x := getattr(self, k)) is not None
        }
        if self.filtered is self.images:  # the speech network then has less to compute
            own["filtered"] = own["images"]
        return replace(self, **own)

    def before_and_after(self) -> tuple[Tensor, Tensor]:
        """`unfiltered` and `voices`; or the images twice, if another stage has run since."""
        if self.unfiltered is None or self.voices is None or self.filtered is not self.images:
            return self.images, self.images
        return self.unfiltered, self.voices

    def after(self, name: str) -> "State":
        """With one more stage on record."""
        return replace(self, stages=tuple((*names, name) for names in self.stages))

    def references(self) -> Tensor:
        """`ref_mics`, or else those that the images now call for."""
        if self.ref_mics is not None:
            return self.ref_mics
        live = self.mixture.any(-1)
        usual = torch.full_like(live.narrow(1, 0, 1), self.ref_mic, dtype=torch.long)
        energies = reference.energies_of(self.images, self.mixture)
        return reference.choose(energies, live, self.rule, usual, self.config.far_mic_db)

    def result(self, **found: Any) -> Separation:
        """The separation as it stands. Without dry sources, they are the images at `ref_mics`."""
        sources, stages = self.sources, list(map(list, self.stages))
        if sources is None:
            sources = at_mics(self.images, self.references())
        return Separation(
            sources, self.images, stages=stages, ref_mics=self.ref_mics, speech=self.speech, **found
        )

    def frame(self, window_ms: float, overlap: float = 0.5) -> GaborFrame:
        """The STFT with that window, or with a shorter one if the recording is short."""
        longest = 1000 * self.mixture.shape[-1] / self.sample_rate / _MIN_WINDOWS
        return gabor_frame(self.mixture, self.sample_rate, min(window_ms, longest), overlap)

    def most_channels(self, window_ms: float) -> int:
        """How many a model can be fitted to, from the frames that such a window gives."""
        frame = self.frame(window_ms)
        return min(self.config.most_channels, frame.length // frame.size // _WINDOWS_A_CHANNEL)

    def stft(
        self, window_ms: float, overlap: float = 0.5, least: int = 2, noise: Tensor | None = None
    ) -> ReducedSTFT:
        """The mixture's whitened STFT, in as many channels as its frames bear, or the `least`."""
        rank = max(least, self.most_channels(window_ms))
        return ReducedSTFT(self.mixture, self.frame(window_ms, overlap), rank, noise)
