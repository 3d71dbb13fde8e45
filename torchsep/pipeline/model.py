"""The one model that separates every recording of a room."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, cast, overload

import torch
from pydantic import Field
from torch import Tensor, nn
from torch.nn.functional import pad

from torchsep import hardware, migrations
from torchsep.config import Config
from torchsep.dsp.signals import fit_length, unit_power
from torchsep.errors import InputError
from torchsep.methods.batching import MAX_SOURCES
from torchsep.methods.options import SpeechRate
from torchsep.models import weights as weight_files
from torchsep.models.grouping import GroupingNetwork
from torchsep.models.judge import JudgeNetwork
from torchsep.models.refinement import RefinementNetwork
from torchsep.models.speech import SpeechNetwork
from torchsep.operators import fast_length
from torchsep.options import about, option
from torchsep.pipeline.clustering import Moving
from torchsep.pipeline.initialisation import Initialisation, most_sources
from torchsep.pipeline.judging import Judge
from torchsep.pipeline.stages import FastFCA, LearnedPALM, SpeechFilter, run_stages
from torchsep.pipeline.state import Keep, State
from torchsep.precision import full_precision, full_precision_backward

_Count = Annotated[Literal["auto"] | Annotated[int, Field(ge=1, le=MAX_SOURCES)], about("Sources.")]

SPARE_SOURCES = 2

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
        self,
        speech: SpeechNetwork,
        grouping: GroupingNetwork,
        refinement: RefinementNetwork,
        judge: JudgeNetwork,
    ) -> None:
        super().__init__()
        self.speech, self.grouping = speech, grouping
        self.refinement, self.judge = refinement, judge
        migrations.upgrade_on_load(self, "networks")

    @classmethod
    def load(cls, path: str | Path | None = None) -> "Networks":
        """Those that the file holds, and the shipped ones for the rest."""
        files = weight_files.by_network(path)
        if files and SpeechNetwork.name not in files:
            raise InputError(f"weights: {path} is for {next(iter(files))}, not for this model")
        return cls.of(files)

    @classmethod
    def of(cls, sources: Mapping[str, Any]) -> "Networks":
        """From a file or a shape under each one's name; by default the shipped file."""
        kinds = SpeechNetwork, GroupingNetwork, RefinementNetwork, JudgeNetwork
        return cls(*(kind(sources.get(kind.name)) for kind in kinds))  # type: ignore[arg-type]

    @property
    def architecture(self) -> weight_files.AutoShape:
        """Their sizes."""
        sizes = {name: part.architecture for name, part in self.named_children()}
        return weight_files.AutoShape(**cast("dict[str, Any]", sizes))

    def stages(self, channels: int = 4) -> list[nn.Module]:
        """The model's, from first images to the post-filter. FastFCA keeps so many `channels`."""
        return [
            SpeechFilter(self.speech, 1),
            Judge(self.judge, 1, SPARE_SOURCES),
            LearnedPALM(self.refinement, 0, rounds=3),
            FastFCA(128, 3, channels, palm_share=0.5),
            SpeechFilter(self.speech, 2),
            Judge(self.judge, 2),
            LearnedPALM(self.refinement, 1, rounds=4),
            SpeechFilter(self.speech, 3),
        ]

    def first_half(self) -> list[nn.Module]:
        """The stages that find the sources, with none left to spare."""
        return [self.stages()[0], Judge(self.judge, 1)]

    def second_half(self) -> list[nn.Module]:
        """One pass of each spatial model and of the speech network."""
        return self.stages()[2:5]

    @torch.no_grad()
    def voice_probability(self, state: State) -> Tensor:
        """(batch, source): the probability that each image, from anywhere, is of a voice."""
        heard = SpeechFilter(self.speech, 1)(replace(state, speech=None, presence=None))
        alone = State.of(state.images.flatten(0, 1), state.sample_rate)
        spoken = Initialisation(self.speech, self.grouping).listen(alone)[1]
        judged = cast("Tensor", Judge(self.judge, 1).with_voices(heard).speech)
        return judged.minimum(spoken.view_as(judged))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weights, for `weights=`."""
        weight_files.write_together(path, dict(self.named_children()))


class RoomSeparator(nn.Module):
    """Blind separation and denoising as one unrolled network, for any array and any room.

    A cACGMM gives first images, with two to spare. Then the speech network, a source model,
    alternates with spatial models: learned PALM, which models the reverberation, and FastFCA, which
    covers all frequencies. A judge chooses the sources among those tracks, and they are refined.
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
        stages: Modules to run after the initialisation, in place of all the others. Unless they
            hold a `Judge`, the initialisation decides alone who the sources are.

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
        stages: Sequence[nn.Module] | None = None,
    ) -> None:
        super().__init__()
        self.n_sources = option("n_sources", _Count).convert(n_sources)
        self.sample_rate = option("sample_rate", SpeechRate).convert(sample_rate)
        self.config, self.checkpoint = config or Config(), checkpoint
        self.networks = weights if isinstance(weights, Networks) else Networks.load(weights)
        self.keep: Keep = option("keep", Keep).convert(keep)
        self.count = None if self.n_sources == "auto" else self.n_sources
        moving = option("moving", Moving).convert(moving)
        self.initialise = Initialisation(self.networks.speech, self.networks.grouping, moving)
        *own, last = self.networks.stages((self.count or 3) + 1)
        self.stages = nn.ModuleList(own if stages is None else stages)
        self.post_filter = last if stages is None else None
        judged = any(isinstance(stage, Judge) for stage in self.stages)
        self.initialise.spare = SPARE_SOURCES * judged
        migrations.upgrade_on_load(self, "model")

    @overload
    def forward(self, mixture: Tensor, lengths: Tensor | None = None) -> Tensor: ...

    @overload
    def forward(self, mixture: State) -> State: ...

    def forward(self, mixture: Tensor | State, lengths: Tensor | None = None) -> Tensor | State:
        """(batch, mic, time) to the (batch, source, time) sources, denoised, at microphone 0.

        Past each item's (batch,) `lengths`, the input is ignored and the output is zero. Given a
        `State`, which may hold turns, it returns the `State` after the last stage.
        """
        if isinstance(mixture, State):
            state = self.initialise(replace(mixture, count=self.count, keep=self.keep))
            return run_stages(self.refinements, state)
        inside = self._mask(mixture, lengths)
        count = mixture.shape[1] * inside.sum(-1, keepdim=True).clamp_min(1)
        unit, level = unit_power(torch.where(inside, mixture, 0), (1, 2), count)
        unit = fit_length(unit, padded_length(mixture.shape[-1], self.sample_rate))
        state = State.of(unit, self.sample_rate, config=self.config, checkpoint=self.checkpoint)
        with full_precision(mixture):
            state = self.forward(state)
        rows = most_sources(state) if mixture.shape[1] > 1 else 1
        voices = pad(state.images[:, :, 0], (0, 0, 0, rows - state.images.shape[1]))
        voices = fit_length(voices, mixture.shape[-1]) * (inside * level)
        full_precision_backward([voices], [mixture, *self.parameters()])
        return voices + weight_files.zero_of(self, voices)

    @property
    def refinements(self) -> Sequence[nn.Module]:
        """All that follows the initialisation."""
        return [*self.stages, *([] if self.post_filter is None else [self.post_filter])]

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
        if shape[1] == 1 and self.count != 1:
            raise InputError("one microphone cannot tell sources apart; set n_sources=1 to denoise")
        if lengths is not None and lengths.shape != shape[:1]:
            raise InputError(f"lengths has shape {tuple(lengths.shape)}; pass ({shape[0]},)")
        ends = (
            shape[2] if lengths is None else hardware.upload(lengths, mixture.device).view(-1, 1, 1)
        )
        return torch.arange(shape[2], device=mixture.device).view(1, 1, -1) < ends
