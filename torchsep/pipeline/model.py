"""The one model that separates every recording of a room."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, cast

import torch
from pydantic import Field
from torch import Tensor, nn

from torchsep import hardware
from torchsep.config import Config
from torchsep.dsp.signals import fit_length, unit_power
from torchsep.errors import InputError
from torchsep.methods.batching import MAX_SOURCES
from torchsep.methods.options import SpeechRate
from torchsep.models import weights as weight_files
from torchsep.models.grouping import GroupingNetwork
from torchsep.models.palm import Bands
from torchsep.models.refinement import RefinementNetwork
from torchsep.models.speech import SpeechNetwork
from torchsep.operators import fast_length
from torchsep.options import about, option
from torchsep.pipeline.clustering import Moving
from torchsep.pipeline.initialisation import LENIENCY, Initialisation, Keep
from torchsep.pipeline.selection import Selection
from torchsep.pipeline.stages import FastFCA, LearnedPALM, SpeechFilter, run_stage
from torchsep.pipeline.state import State
from torchsep.precision import full_precision, full_precision_backward

_Count = Annotated[Literal["auto"] | Annotated[int, Field(ge=1, le=MAX_SOURCES)], about("Sources.")]

_PADDED_SECONDS = 2.8, 4.2, 6.0, 8.2, 11.2, 15.2


def padded_length(length: int, rate: int) -> int:
    """The length at which a clip runs, alone or in any batch, so that few lengths make a batch.

    The model takes digital silence for padding. Very short and long clips are hardly padded.
    """
    steps = [fast_length(round(seconds * rate)) for seconds in _PADDED_SECONDS]
    if not 2 * rate <= length <= steps[-1]:
        return fast_length(length)
    return next(step for step in steps if step >= length)


class Networks(nn.Module):
    """The trained parts of `RoomSeparator`."""

    name = "auto"

    def __init__(
        self, speech: SpeechNetwork, grouping: GroupingNetwork, refinement: RefinementNetwork
    ) -> None:
        super().__init__()
        self.speech, self.grouping, self.refinement = speech, grouping, refinement

    @classmethod
    def load(cls, path: str | Path | None = None) -> "Networks":
        """Those that the file holds, and the shipped ones for the rest."""
        files = weight_files.by_network(path)
        if files and not files.keys() & {SpeechNetwork.name, Bands.name}:
            raise InputError(f"weights: {path} is for {next(iter(files))}, not for this model")
        return cls.from_files(files)

    @classmethod
    def from_files(cls, files: Mapping[str, str | Path]) -> "Networks":
        """The same, from the result of `weights.by_network`."""
        speech, grouping = (files.get(kind.name) for kind in (SpeechNetwork, GroupingNetwork))
        return cls(
            SpeechNetwork(speech), GroupingNetwork(grouping), RefinementNetwork.from_files(files)
        )

    @property
    def architecture(self) -> weight_files.AutoShape:
        """Their sizes."""
        sizes = {name: part.architecture for name, part in self.named_children()}
        return weight_files.AutoShape(**cast("dict[str, Any]", sizes))

    def palm_passes(self) -> tuple[LearnedPALM, LearnedPALM]:
        """The model's two stages of learned PALM."""
        return LearnedPALM(self.refinement, 0, rounds=3), LearnedPALM(self.refinement, 1, rounds=5)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weights, for `weights=`."""
        weight_files.write_together(path, dict(self.named_children()))


class RoomSeparator(nn.Module):
    """Blind separation and denoising as one unrolled network, for any array and any room.

    A cACGMM gives first images. Then the speech network, a source model, alternates with spatial
    models: learned PALM, which models the reverberation, and FastFCA, which covers all frequencies.
    Every item of a batch runs the same operations, and nothing is read back from the device.

    Args:
        n_sources: How many there are. With "auto" there are `config.usual_sources` outputs, and
            those of sources that are not present are silent.
        sample_rate: In Hz.
        weights: A file from `torchsep train` or `save_weights`; by default the shipped weights.
        keep: Which sounds are sources: "auto" takes voices first, "speech" counts only those, and
            "all" takes any.
        moving: Whether to start from tracks of the talkers; with "auto", where those fit better.
        config: The options that `auto` has.
        checkpoint: The backward pass always recomputes each stage. With this it also recomputes
            the iterations inside a stage, which saves more memory.
        recount: In counting, a network judges the separated tracks. Without it the initialisation
            decides alone, as it must if the stages are replaced by some that do not count.

    Attributes:
        initialise: From a `State` that holds a mixture to one with first images.
        stages: Modules from one `State` to the next. They may be replaced.
        post_filter: The last of them.
    """

    def __init__(
        self,
        n_sources: int | Literal["auto"],
        sample_rate: int,
        weights: str | Path | Networks | None = None,
        *,
        keep: Keep = "auto",
        moving: Moving = "auto",
        config: Config | None = None,
        checkpoint: bool = False,
        recount: bool = True,
    ) -> None:
        super().__init__()
        self.n_sources = option("n_sources", _Count).convert(n_sources)
        self.sample_rate = option("sample_rate", SpeechRate).convert(sample_rate)
        self.config, self.checkpoint = config or Config(), checkpoint
        self.networks = weights if isinstance(weights, Networks) else Networks.load(weights)
        speech, (first_palm, second_palm) = self.networks.speech, self.networks.palm_passes()
        counting = self.n_sources == "auto"
        most = min(self.config.usual_sources, self.config.most_sources)
        count = most if counting else self.n_sources
        keep, channels = option("keep", Keep).convert(keep), 4 if counting else count + 1
        grouping, moving = self.networks.grouping, option("moving", Moving).convert(moving)
        leniency, judge = (LENIENCY, grouping.counting) if recount else (1, None)
        self.initialise = Initialisation(speech, grouping, count, counting, keep, moving, leniency)
        self.stages = nn.ModuleList(
            [
                SpeechFilter(speech, 1),
                Selection(counting, keep, judge),
                first_palm,
                FastFCA(128, 3, channels, palm_share=0.5),
                SpeechFilter(speech, 2),
                second_palm,
            ]
        )
        self.post_filter = SpeechFilter(speech, 3)

    def forward(self, mixture: Tensor, lengths: Tensor | None = None) -> Tensor:
        """(batch, mic, time) to the (batch, source, time) sources, denoised, at microphone 0.

        Past each item's (batch,) `lengths`, the input is ignored and the output is zero.
        """
        inside = self._mask(mixture, lengths)
        count = mixture.shape[1] * inside.sum(-1, keepdim=True).clamp_min(1)
        unit, level = unit_power(torch.where(inside, mixture, 0), (1, 2), count)
        unit = fit_length(unit, padded_length(mixture.shape[-1], self.sample_rate))
        state = State.of(unit, self.sample_rate, config=self.config, checkpoint=self.checkpoint)
        with full_precision(mixture):
            state = self.initialise(state)
            for stage in self.refinements:
                state = run_stage(stage, state)
        voices = fit_length(state.images[:, :, 0], mixture.shape[-1]) * (inside * level)
        full_precision_backward([voices], [mixture, *self.parameters()])
        return voices + weight_files.zero_of(self, voices)

    @property
    def refinements(self) -> Sequence[nn.Module]:
        """All that follows the initialisation."""
        return [*self.stages, self.post_filter]

    def save_weights(self, path: str | os.PathLike[str]) -> None:
        """Write the weights as safetensors, for `weights=`."""
        self.networks.save(path)

    def _mask(self, mixture: Tensor, lengths: Tensor | None) -> Tensor:
        """(batch or 1, 1, time). It checks only shapes, since values would have to be read back."""
        shape = tuple(mixture.shape)
        if len(shape) != 3 or 0 in shape or shape[1] > shape[2]:
            raise InputError(f"mixture has shape {shape}; pass (batch, mic, time)")
        if mixture.dtype not in (torch.float32, torch.float64):
            raise InputError(f"mixture is {mixture.dtype}; pass float32 or float64")
        if shape[1] == 1 and self.n_sources != 1:
            raise InputError("one microphone cannot tell sources apart; set n_sources=1 to denoise")
        if lengths is not None and lengths.shape != shape[:1]:
            raise InputError(f"lengths has shape {tuple(lengths.shape)}; pass ({shape[0]},)")
        ends = (
            shape[2] if lengths is None else hardware.upload(lengths, mixture.device).view(-1, 1, 1)
        )
        return torch.arange(shape[2], device=mixture.device).view(1, 1, -1) < ends
