"""The default method: condition the input, separate it by the model or an early exit, restore."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import torch
from pydantic import BeforeValidator, Field
from torch import Tensor, nn

from torchsep import hardware, migrations
from torchsep.config import Config
from torchsep.dsp.signals import at_mics, fit_length, unit_power
from torchsep.errors import InputError, check_known, spelled
from torchsep.frontend import roles
from torchsep.frontend.content import is_apart, is_panned
from torchsep.frontend.lazy_audio import LazyAudio
from torchsep.frontend.reference import Rule
from torchsep.frontend.roles import Verdict
from torchsep.frontend.turns import Turns
from torchsep.methods import conditioning as steps
from torchsep.methods.base import Batch, Separator
from torchsep.methods.batching import MAX_SOURCES, by_group, groups, in_order
from torchsep.methods.blind.base import RefMic, check_blind
from torchsep.methods.conditioning import condition_inputs
from torchsep.methods.greedy.stereo_mp import StereoMP
from torchsep.methods.informed.hybrid import HybridWGL
from torchsep.methods.informed.learned import LearnedPALM, Unrolled
from torchsep.methods.inputs import MAX_CHANNELS
from torchsep.methods.options import Channels, Checkpoint, Compile, Learnable, Seed, SpeechRate
from torchsep.methods.pieces import Chunking, Linker
from torchsep.methods.result import Separation, map_signals, with_silent_sources
from torchsep.models import weights as weight_files
from torchsep.models.speaker import SpeakerEncoder
from torchsep.options import about, options_of, with_options
from torchsep.pipeline import exits
from torchsep.pipeline.clustering import Moving
from torchsep.pipeline.dereverberation import wpe
from torchsep.pipeline.exits import Part
from torchsep.pipeline.finishing import (
    Dereverberation,
    ImageWPE,
    TurnGate,
    with_shared_noise,
    with_some_noise,
)
from torchsep.pipeline.linkers import blind_linker
from torchsep.pipeline.model import Networks, RoomSeparator, padded_length
from torchsep.pipeline.stages import FastFCA, SpeechFilter, run_stages
from torchsep.pipeline.state import Keep, State
from torchsep.pipeline.summary import summarise
from torchsep.precision import full_precision

_DEFAULTS = Config()
# A chunk with turns is limited in duration, and in its samples over all microphones.
_GUIDED_SECONDS, _GUIDED_SAMPLES = 15, 5_600_000


def _as_config(given: Any) -> Any:
    if not isinstance(given, Mapping):
        return given
    for name in given:
        known = {f"config.{key}": x for key, x in options_of(Config).items()}
        check_known("an option of auto", f"config.{name}", known)
    return Config(**given)


@with_options
class Auto(Separator):
    """The default: one trained model for rooms, and learned solvers for known filters.

    Filters are a starting guess for `learned-palm`. Where they turn out to be exact it is
    `unrolled`, or `hybrid-wgl` if there are enough microphones to invert them.
    Without, a panned stereo mix gets its pans from a matching pursuit and then goes the same way.
    Any other recording goes through `RoomSeparator`.
    """

    name = "auto"
    needs = "filters, or 2+ mics"
    follows_turns = True
    mends_channels = True
    finds_count = True
    unstated: ClassVar[dict[str, Any]] = {"n_sources": "auto"}
    most_blind_mics = MAX_CHANNELS
    bytes_per_sample = 400

    sample_rate: SpeechRate
    n_sources: Annotated[
        Literal["auto"] | Annotated[int, Field(ge=1, le=64)] | None,
        about("Number of sources if there are no filters; by default, or with auto, counted."),
    ] = None
    ref_mic: RefMic = None  # type: ignore[assignment]
    seed: Seed = 1
    weights: Annotated[
        str | Path | None, about("A file from `torchsep train` or `save_weights`.")
    ] = None
    learnable: Learnable = False
    checkpoint: Checkpoint = False
    compile: Compile = False  # type: ignore[assignment]
    denoise: Annotated[bool, about("Keep the noise out of the images, and return it.")] = False
    denoise_limit: Annotated[
        float | None,
        about("Leave the noise this many dB down in each source; implies denoise.", ge=0),
    ] = None
    dereverb: Annotated[bool, about("Dereverberate the sources; implies denoise.")] = False
    exact_filters: Annotated[
        bool, about("Trust the filters; implied by learnable, unless weights correct them.")
    ] = False
    keep: Keep = "auto"
    moving: Moving = "auto"
    stages: Annotated[
        tuple[nn.Module, ...] | None,
        about("Modules to run after the initialisation, in place of the model's."),
    ] = None
    config: Annotated[
        Config, BeforeValidator(_as_config), about("Further options, by name or as a `Config`.")
    ] = _DEFAULTS
    playback: Annotated[
        Channels,
        about("The channels, from 0, that hold what a loudspeaker played; by default found."),
    ] = None
    unusable: Annotated[
        Channels, about("The channels, from 0, to leave out; by default found.")
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.denoises = self.denoise or self.dereverb or self.denoise_limit is not None
        self.stated = None if self.n_sources == "auto" else self.n_sources
        self.rule: Rule = self.options["ref_mic"]
        self.ref_mic = self.rule if isinstance(self.rule, int) else 0
        self.own_stages = nn.ModuleList(self.stages or ())
        given: dict[str, Any] = {"sample_rate": self.sample_rate, **self.loop}
        files = weight_files.by_network(self.weights)
        if files and not files.keys() & weight_files.NETWORKS:
            raise InputError(f"weights: {self.weights} is for {next(iter(files))}, not for auto")
        self.learned = Unrolled(weights=files.get(Unrolled.name), learnable=self.learnable, **given)
        self.palm = LearnedPALM(
            weights=files.get(LearnedPALM.name), learnable=self.learnable, **given
        )
        blind = Networks.of(files)
        self.speech, self.grouping = blind.speech, blind.grouping
        self.refinement, self.judge = blind.refinement, blind.judge
        self.speaker = SpeakerEncoder(files.get(SpeakerEncoder.name))
        # It serves long recordings, which have no gradients.
        weight_files.make_constant(self.speaker)
        for network in (self.palm, blind):
            if not self.learnable:
                weight_files.make_constant(network)
        migrations.upgrade_on_load(self, "networks")
        self.hybrid = HybridWGL(**given)
        count = self.stated and min(self.stated, MAX_SOURCES)
        self.pursuit = StereoMP(sample_rate=self.sample_rate, n_sources=count, max_delay=0)
        # A network that the caller trains, or has trained, must not be passed over.
        self.wants_network = self.learnable or Unrolled.name in files
        self.wants_palm = list(files) == [LearnedPALM.name]

    def separate(self, batch: Batch) -> Separation:
        run = partial(self._pipeline, batch)
        result = hardware.eagerly(by_group)(hardware.eagerly(self._verdicts)(batch), run)
        if self.learnable and torch.is_grad_enabled():
            zero = weight_files.zero_of(self, batch.mixture)
            result = map_signals(result, lambda x: x + zero)
        return self._with_noise(batch, result)

    def _verdicts(self, batch: Batch) -> list[Verdict | None]:
        """Each item's. With filters, all channels are microphones."""
        if batch.filters is not None:
            return [None] * len(batch.mixture)
        given = batch.mixture, batch.observed, self.sample_rate, self.playback, self.unusable
        verdicts = roles.judge(*given)
        for row, verdict in enumerate(verdicts):
            for message in self.findings(verdict):
                batch.warn(row, message)
        return [*verdicts]

    def _pipeline(self, whole: Batch, verdict: Verdict | None, rows: list[int]) -> Separation:
        """The pipeline, for the rows that have that verdict."""
        batch, conditioning = whole.select(rows), list(steps.WITH_FILTERS)
        if verdict is not None:
            party = self.is_a_party(verdict, batch.turns is not None)
            kept = sorted([*verdict.mics, *verdict.playback])
            batch = replace(batch, far_end=[n in verdict.playback for n in kept] if party else ())
            ref_mic = self.reference_of(verdict)
            batch = replace(batch, ref_mic=ref_mic)
            conditioning = steps.blind_steps(verdict, party, self.config)
            if self.wants_dialogue(verdict) and batch.turns is None and ref_mic == verdict.centre:
                conditioning = [steps.remove_dc, partial(steps.keep_dialogue, ref_mic)]
        batch, restore = condition_inputs(batch, self.sample_rate, conditioning)
        parts = [(x.rows, self._finished(x, batch.select(x.rows))) for x in self._parts(batch)]
        result = restore(in_order(parts))
        if verdict is None:
            return result
        each = hardware.upload(verdict.roles, whole.mixture.device).expand(len(rows), -1)
        return replace(with_silent_sources(result, self.stated or 0), roles=each)

    def findings(self, verdict: Verdict) -> list[str]:
        """The warnings about the channels."""
        found = steps.found_playback(verdict) * (self.playback is None)
        return steps.findings(verdict, self.ref_mic) + found

    def reference_of(self, verdict: Verdict) -> int:
        """The microphone at which the sources are usually taken."""
        return steps.reference_of(verdict, self.rule if isinstance(self.rule, int) else None)

    def wants_dialogue(self, verdict: Verdict) -> bool:
        """Whether it is a surround mix, of which only the voices in the centre are asked for."""
        return verdict.centre is not None and self.stated in (None, 1) and self.keep != "all"

    def is_a_party(self, verdict: Verdict, guided: bool) -> bool:
        """Whether the far end is a source, as in a call, which has but one microphone."""
        return bool(verdict.playback) and len(verdict.mics) == 1 and (guided or self.stated != 1)

    def _parts(self, batch: Batch) -> Iterator[Part]:
        """The batch by its kinds of input, separated. All recordings of rooms are one part."""
        given = {"config": self.config, "seed": self.seed, "progress": batch.callback, **self.loop}
        state, counts = State.of(batch.mixture, self.sample_rate, **given), self.n_sources == "auto"
        if batch.filters is not None:
            for part in exits.with_filters(state, batch, self._informed):
                if part.state.filters is None:
                    yield replace(part, state=run_stages(self.stages or (), part.state))
                else:
                    yield replace(part, state=self.model(batch.filters.shape[2])(part.state))
            return
        state = replace(state, ref_mic=batch.ref_mic, rule=self.rule)
        kinds = ["call"] * len(batch.mixture) if batch.far_end else self._kinds(batch)
        for kind, rows in groups(kinds).items():
            own, known = state.select(rows), batch.select(rows)
            gated = batch.turns is not None or (counts and kind == "room")
            finishing = [*[TurnGate()] * gated, *self._dereverberation(kind)]
            if kind == "room":
                own = replace(own, activity=known.turns, priors=known.priors, speech=known.speech)
                model = self.model("auto" if batch.turns is not None else self.stated or "auto")
                yield Part(rows, model(own), finishing=finishing)
                continue
            if kind == "call":
                parts = [exits.call(own, known.turns, counts, batch.far_end)]
            else:
                parts = list(exits.panned(own, known, self.pursuit, self._informed, counts))
            for x in parts:
                places = [rows[row] for row in x.rows]
                yield Part(places, run_stages(self.stages or (), x.state), x.found, finishing)

    def _kinds(self, batch: Batch) -> list[str]:
        """Whether each item is a "call", a "panned" mix or a "room"."""
        size, n_mics = batch.mixture.shape[:2]
        # Priors come from a whole recording that was found to be of a room.
        if batch.priors is not None or n_mics == 1:
            return ["room"] * size
        # A call has a source for each channel, unless turns say who shares one.
        fits = self.stated in (None, n_mics) and n_mics <= MAX_SOURCES
        calls = is_apart(batch.mixture, self.sample_rate, self.config.call_leak_db)
        calls &= fits or batch.turns is not None
        panned = self.is_panned(batch.mixture) & (batch.turns is None)
        return [("room", "panned", "call", "call")[k] for k in (2 * calls + panned).tolist()]

    def _dereverberation(self, kind: str) -> list[nn.Module]:
        # WPE of one channel takes more from a close voice than from its room.
        if not self.dereverb or kind == "call":
            return []
        again = nn.Sequential(FastFCA(128, 3), SpeechFilter(self.speech, 2))
        return [ImageWPE() if kind == "panned" else Dereverberation(again)]

    def _finished(self, part: Part, batch: Batch) -> Separation:
        state = run_stages(part.finishing, replace(part.state, progress=None))
        if batch.filters is not None:
            result = replace(state, speech=None).result(**part.found)
        else:
            if state.speech is None:
                state = replace(state, speech=self.networks.voice_probability(state))
            result = summarise(state, part.found, batch, self.n_sources, self.keep)
        return map_signals(result, partial(fit_length, length=batch.mixture.shape[-1]))

    def _with_noise(self, batch: Batch, result: Separation) -> Separation:
        """What the images leave is returned, or else shared out between blind images."""
        noise = batch.mixture - result.images.sum(1)
        # A track that is silent at times, or throughout, cannot hold a share of the noise.
        silent = batch.filters is None and (self.n_sources == "auto" or self.keep == "speech")
        if self.denoises or silent or batch.turns is not None:
            return with_some_noise(replace(result, noise=noise), self.denoise_limit)
        return self.without_denoising(result, noise)

    def without_denoising(self, result: Separation, noise: Tensor) -> Separation:
        """A blind result whose images hold the (batch, mic, time) noise too."""
        if result.tdoas is None or result.ref_mics is None:
            return result
        # A row that pads its item has no TDOAs. Where no row has any, all take a share.
        present = result.tdoas.isfinite().any(-1)
        present = present | ~present.any(1, keepdim=True)
        with full_precision(noise):
            images = with_shared_noise(result.images, noise, present, self.sample_rate)
        return replace(result, images=images, sources=at_mics(images, result.ref_mics), noise=None)

    @property
    def networks(self) -> Networks:
        """Those of the model, which keep their own names in this layer's `state_dict`."""
        return Networks(self.speech, self.grouping, self.refinement, self.judge)

    def model(self, n_sources: int | Literal["auto"]) -> RoomSeparator:
        """The model of a room with that many sources. It shares this layer's weights."""
        options: dict[str, Any] = {"keep": self.keep, "moving": self.moving, "config": self.config}
        return RoomSeparator(
            n_sources, self.sample_rate, self.networks, stages=self.stages, **options
        )

    def save_weights(self, path: str | os.PathLike[str]) -> None:
        """Write all networks that can learn as safetensors, for `weights=`."""
        parts = dict(self.networks.named_children(), palm=self.palm.bands, learned=self.learned)
        weight_files.write_together(path, parts)

    def is_panned(self, mixture: Tensor) -> Tensor:
        """(batch,): whether the channels of (batch, 2, time) differ in level, but not in phase."""
        return is_panned(mixture, self.sample_rate, self.config.panned_phase)

    @property
    def enhances(self) -> bool:
        return self.stated is None or (self.stated == 1 and self.denoises)

    @property
    def _informed(self) -> exits.Informed:
        hybrid = None if self.wants_network else self.hybrid
        trusting = self.exact_filters or (self.wants_network and not self.wants_palm)
        palm = None if trusting else self.palm
        return exits.Informed(self.learned, hybrid, palm)

    def count_sources(self, mixture: Tensor, filters: Tensor | None) -> int:
        if filters is not None:
            if self.playback or self.unusable:
                raise InputError("filters are for microphones alone; leave the other channels out")
            count, most = filters.shape[-2], f"the filters have {filters.shape[-2]}"
        else:
            limits = self.ref_mic, self.most_blind_mics, self.enhances
            n_mics = check_blind(self.name, mixture, None, *limits)
            self._check_roles(n_mics)
            count = min(self.stated or self.config.usual_sources, MAX_SOURCES)
            most = f"blind separation takes {MAX_SOURCES}"
        if self.stated not in (None, count):
            raise InputError(f"{spelled('n_sources')} is {self.n_sources}, but {most}")
        return count

    def _check_roles(self, count: int) -> None:
        named = {*(self.playback or ()), *(self.unusable or ())}
        if named and (max(named) >= count or len(named) == count):
            name = spelled("playback") if self.playback else "unusable"
            raise InputError(
                f"{name} names {sorted(named)}, but the channels are 0 to {count - 1}, and one "
                "of them must be a microphone"
            )

    def options_used(self, filters: Tensor | None) -> dict[str, Any]:
        return self.options | {"config": self.config.changes()}

    def surveys(self, n_mics: int, length: int) -> bool:
        return n_mics > 1 and length > self.config.survey_after * self.sample_rate

    def longest_chunk(self, n_mics: int, length: int, guided: bool) -> float | None:
        if not guided and self.n_sources != "auto":
            return None
        # A chunk that fills its padded length costs no more.
        filled = padded_length(_GUIDED_SECONDS * self.sample_rate, self.sample_rate)
        longest = (
            filled / self.sample_rate if self.surveys(n_mics, length) else self.config.survey_after
        )
        return min(_GUIDED_SAMPLES / n_mics / self.sample_rate, longest)

    def linker(
        self, recording: LazyAudio, filters: Tensor | None, turns: Turns | None, plan: Chunking
    ) -> Linker:
        if filters is None:
            return blind_linker(self, recording, turns, plan)
        return super().linker(recording, filters, turns, plan)

    def at_mics(self, result: Separation, mics: Tensor) -> Tensor:
        if {"ImageWPE", "Dereverberation"} & set(result.stages or ()):
            unit, level = unit_power(result.images, (1, 2), result.images[0].numel())
            result = replace(result, images=wpe(unit, self.sample_rate) * level)
        return super().at_mics(result, mics)

    def working_length(self, length: int, filters: Tensor | None) -> int:
        if filters is None:
            return padded_length(length, self.sample_rate)
        return self.learned.working_length(length, filters)

    def call_shape(self, working: int, taps: int) -> int:
        return working + taps
