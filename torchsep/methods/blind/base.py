"""What the blind methods share."""

from abc import abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Literal

import torch
from pydantic import Field
from torch import Tensor

from torchsep import hardware
from torchsep.config import Config
from torchsep.dsp.signals import at_mics, fit_length
from torchsep.dsp.stft import WhitenedSTFT
from torchsep.errors import InputError, spelled
from torchsep.frontend import channels, reference
from torchsep.frontend.content import is_panned
from torchsep.frontend.reference import Rule
from torchsep.hardware import upload
from torchsep.methods import inputs
from torchsep.methods.base import Batch, Separator
from torchsep.methods.batching import MAX_SOURCES
from torchsep.methods.conditioning import live_channels, warn_if_moved
from torchsep.methods.options import Iterations, Overlap, Seed, Window, WindowMs
from torchsep.methods.result import Separation
from torchsep.options import about, with_options
from torchsep.solvers.loop import Callback

# `auto` takes more, since it reduces them to a few principal components.
MAX_MICS = 16

SourceCount = Annotated[
    int | None,
    about("Number of sources; by default that of the microphones.", ge=1, le=MAX_SOURCES),
]
if TYPE_CHECKING:  # a method's attribute is the microphone that it works at, and `rule` the option
    RefMic = int
else:
    RefMic = Annotated[
        Literal["nearest"] | Annotated[int, Field(ge=0)] | None,
        about(
            "The microphone, from 0, whose images are the sources, or each source's nearest; by "
            "default 0, unless a source is far weaker there."
        ),
    ]


def check_blind(
    name: str,
    mixture: Tensor,
    filters: Tensor | None,
    ref_mic: int,
    most: int = MAX_MICS,
    enhances: bool = False,
) -> int:
    """The number of microphones, or an `InputError` if a blind method cannot take this input.

    One microphone is enough for a call that only `enhances` one source.
    """
    n_mics, length = mixture.shape[-2:]
    if filters is not None:
        raise InputError(f"filters were given, but {name} is blind; leave them out, or use auto")
    if n_mics > MAX_MICS >= length:
        raise inputs.transposed(mixture)
    if not 2 - enhances <= n_mics <= most:
        raise InputError(
            f"the mixture has {n_mics} channel{'s' * (n_mics > 1)}, but blind separation "
            f"needs 2 to {most} microphones, as (..., mic, time)"
            + (
                f"; auto can denoise one voice in it, with {spelled('n_sources', 1)} "
                f"and {spelled('denoise', True)}"
            )
            * (n_mics == 1)
        )
    if ref_mic >= n_mics:
        raise InputError(
            f"{spelled('ref_mic')} is {ref_mic}; the microphones are 0 to {n_mics - 1}"
        )
    return n_mics


@with_options
class Blind(Separator):
    """A method that is not given the filters. Its `separate` returns `self.result(images)`."""

    needs = "2+ mics"

    n_sources: SourceCount = None
    ref_mic: RefMic = None  # type: ignore[assignment]
    seed: Seed = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self.rule: Rule = self.options["ref_mic"]
        self.ref_mic = self.rule if isinstance(self.rule, int) else 0

    def count_sources(self, mixture: Tensor, filters: Tensor | None) -> int:
        n_mics = check_blind(self.name, mixture, filters, self.ref_mic, enhances=self.enhances)
        n_sources = self.n_sources or min(n_mics, MAX_SOURCES)
        if n_sources > n_mics and not self.underdetermined:
            raise InputError(
                f"{self.name} cannot separate {n_sources} sources with {n_mics} microphones; "
                "use auto, mnmf or full-rank"
            )
        return n_sources

    def result(self, images: Tensor, **extras: Any) -> Separation:
        """The result for (batch, source, mic, time) images."""
        ref_mics = images.new_full(images.shape[:2], self.ref_mic, dtype=torch.long)
        return Separation(images.select(2, self.ref_mic), images, ref_mics=ref_mics, **extras)

    def screened(self, batch: Batch) -> Separation:
        """`separate`, with a warning for dead channels and a reference for each source."""
        result = super().screened(batch)
        if not hardware.has_values(batch.mixture):
            return result
        each = live_channels(batch, self.sample_rate, self.ref_mic)
        usual = [[channels.reference(live, self.ref_mic)] for live in each]
        if self.rule == self.ref_mic and usual == [[self.ref_mic]] * len(usual):
            return result
        live, first = (upload(x, batch.mixture.device) for x in (each, usual))
        images = fit_length(result.images, batch.mixture.shape[-1])
        energies = reference.energies_of(images, batch.mixture)
        panned = is_panned(batch.mixture, self.sample_rate, Config.panned_phase).unsqueeze(1)
        far_db = torch.where(panned, Config.far_pan_db, Config.far_mic_db)
        ref_mics = reference.choose(energies, live, self.rule, first, far_db)
        warn_if_moved(batch, ref_mics, first, self.rule)
        if (ref_mics == self.ref_mic).all():
            return replace(result, ref_mics=ref_mics)
        return replace(result, sources=at_mics(result.images, ref_mics), ref_mics=ref_mics)


@with_options
class Statistical(Blind):
    """A blind method that fits a model to the whitened STFT."""

    bytes_per_sample = 500

    n_iter: Iterations = 50
    window_ms: WindowMs = 256.0
    overlap: Overlap = 0.75
    window: Window = "hann"

    @abstractmethod
    def fit(self, data: WhitenedSTFT, n_sources: int, callback: Callback | None) -> Tensor:
        """Whitened (batch, source, mic, bin, frame) images."""

    def separate(self, batch: Batch) -> Separation:
        frame = self.frame(batch.mixture, self.window_ms, self.overlap, self.window)
        data = WhitenedSTFT(frame(batch.mixture))
        n_sources = self.count_sources(batch.mixture, None)
        return self.result(frame.adjoint(data.restore(self.fit(data, n_sources, batch.callback))))
