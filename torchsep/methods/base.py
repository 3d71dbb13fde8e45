"""The contract of a method."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchsep import errors, hardware
from torchsep.dsp.signals import at_mics
from torchsep.dsp.stft import gabor_frame
from torchsep.errors import InputError, check_known
from torchsep.frontend.lazy_audio import LazyAudio
from torchsep.frontend.turns import BRIEF_TURN, Turns, as_turns
from torchsep.fusion import fusing
from torchsep.methods import inputs
from torchsep.methods.anchoring import Anchored
from torchsep.methods.batching import Batch, Request, flatten, groups, in_order
from torchsep.methods.conditioning import Step, condition_inputs
from torchsep.methods.inputs import ArrayLike
from torchsep.methods.options import SampleRate
from torchsep.methods.pieces import Chunking, Linker
from torchsep.methods.result import Separation, unflattened
from torchsep.operators import GaborFrame, fast_length
from torchsep.options import options_of, with_options
from torchsep.precision import full_precision, full_precision_backward
from torchsep.solvers.loop import Callback

__all__ = ["Batch", "Progress", "Separator"]

Progress = Callable[[float], None]

_IMAGE_BYTES = 40


@with_options
class Separator(nn.Module, ABC):
    """A separation method. Subclasses declare their options as fields and implement `separate`."""

    name: ClassVar[str]
    #: What it must be given besides the mixture, in words.
    needs: ClassVar[str]
    differentiable: ClassVar[bool] = True
    underdetermined: ClassVar[bool] = True
    warm_starts: ClassVar[bool] = False
    follows_turns: ClassVar[bool] = False
    #: It restores the clipped samples of a blind recording.
    mends_channels: ClassVar[bool] = False
    #: Without a count, it finds out how many sources there are.
    finds_count: ClassVar[bool] = False
    least_mics: ClassVar[int] = 2
    most_blind_mics: ClassVar[int] = 16
    #: Working memory for each sample of each source, which sets the sub-batch.
    bytes_per_sample: ClassVar[int] = 150
    #: What the attribute of an option holds when that was left to the method.
    unstated: ClassVar[dict[str, Any]] = {}

    sample_rate: SampleRate

    def __new__(cls, **options: Any) -> Self:
        for name in options:
            check_known(f"an option of {cls.name}", name, options_of(cls))
        self = super().__new__(cls)
        nn.Module.__init__(self)  # ahead of the generated __init__, so options may be modules
        return self

    def __post_init__(self) -> None:
        #: The constructor's arguments, with the defaults filled in.
        self.options = {
            name: option.convert(getattr(self, name))
            for name, option in options_of(type(self)).items()
        }
        for name, value in self.options.items():
            setattr(self, name, self.unstated.get(name) if value is None else value)
        vars(self).pop("compile", None)  # leave nn.Module.compile reachable

    @abstractmethod
    def separate(self, batch: Batch) -> Separation:
        """The method itself, on one sub-batch; signals may come back longer than they went in."""

    @abstractmethod
    def count_sources(self, mixture: Tensor, filters: Tensor | None) -> int:
        """How many sources will come out, or an `InputError` if the method cannot do this job."""

    def conditioning(self) -> Sequence[Step]:
        """The steps that correct a batch before `separate` sees it."""
        return ()

    def screened(self, batch: Batch) -> Separation:
        """`separate`, with whatever the method does about faulty channels."""
        batch, restore = condition_inputs(batch, self.sample_rate, self.conditioning())
        return restore(self.separate(batch))

    def options_used(self, filters: Tensor | None) -> dict[str, Any]:
        """The options, with those that were left to the method as it settles them."""
        return self.options

    def varied(self, device: torch.device, **changes: Any) -> Self:
        """The same method on that device, but for those options."""
        return hardware.moved(type(self)(**self.options | changes), device)

    @property
    def enhances(self) -> bool:
        """Whether one microphone is enough, as it is to clean a single source."""
        return self.least_mics == 1

    def surveys(self, n_mics: int, length: int) -> bool:
        """Whether a blind recording of that size may need a first pass, even if it fits a call."""
        return False

    def longest_chunk(self, n_mics: int, length: int, guided: bool) -> float | None:
        """The seconds of a blind recording that one call should get, unless memory decides."""
        return None

    def linker(
        self, recording: LazyAudio, filters: Tensor | None, turns: Turns | None, plan: Chunking
    ) -> Linker:
        """What keeps the sources of a long recording in their places, from chunk to chunk."""
        if plan.anchor:
            return Anchored(self, recording, plan.anchor)
        return Linker(self, recording, filters, turns)

    def at_mics(self, result: Separation, mics: Tensor) -> Tensor:
        """One item's (source, time) sources, had they been taken at those (source,) microphones."""
        return at_mics(result.images.unsqueeze(0), mics.unsqueeze(0)).squeeze(0)

    @property
    def loop(self) -> dict[str, Any]:
        """Options for `unroll`."""
        return {name: self.options.get(name, False) for name in ("checkpoint", "compile")}

    def working_length(self, length: int, filters: Tensor | None) -> int:
        """The padded length at which an item runs."""
        return fast_length(length)

    def call_shape(self, working: int, taps: int) -> Hashable:
        """Items that share this run together, each with the result that it has alone."""
        return working, taps

    def memory(self, mixture: Tensor, filters: Tensor | None) -> int:
        """About how many working bytes each sample in time of a (..., mic, time) item needs."""
        return self.bytes_per_sample * max(self.count_sources(mixture, filters), mixture.shape[-2])

    def items_at_once(
        self, mixture: Tensor, filters: Tensor | None, length: int, n_speakers: int = 0
    ) -> int:
        """How many items of `length` samples the mixture's device should get together."""
        taps = 0 if filters is None else filters.shape[-1]
        # Turns give each speaker an image at every microphone, and a few copies of it.
        each = self.memory(mixture, filters) + _IMAGE_BYTES * n_speakers * mixture.shape[-2]
        return hardware.items_at_once(each * (length + taps), mixture)

    def frame(
        self, like: Tensor, window_ms: float, overlap: float = 0.5, window: str = "sine"
    ) -> GaborFrame:
        """A Gabor frame for signals such as `like`, which is (..., time)."""
        return gabor_frame(like, self.sample_rate, window_ms, overlap, window)

    def forward(
        self,
        mixture: ArrayLike,
        filters: ArrayLike | None = None,
        *,
        lengths: ArrayLike | int | None = None,
        init: ArrayLike | None = None,
        progress: Progress | None = None,
        turns: Iterable[Any] | Sequence[Turns] | None = None,
    ) -> Separation:
        """Separate a batch.

        Args:
            mixture: (..., mic, time).
            filters: (..., mic, source, tap), for the methods that need them; they broadcast.
                In a list, each item's may have a length of their own.
            lengths: (...) samples in each padded item. The output is zero past them.
            init: (..., source, time) sources to start from.
            progress: Called with the share of the work done, from 0 to 1.
            turns: Who speaks when, for blind `auto`; or a list with the `Turns` of each item.
        """
        x = inputs.as_mixture(mixture)
        known = None if filters is None else inputs.as_filters(filters, x)
        n_sources, length = self.count_sources(x, known), x.shape[-1]
        shape = inputs.batch_shape(x, known)
        count = math.prod(shape)
        guides = None if turns is None else as_turns(turns, count)
        if guides is not None:
            self.check_turns(guides, known)
            n_sources = max(len(guide.speakers) for guide in guides)
        inputs.check_size(max(n_sources, x.shape[-2]), length, known)
        if known is not None:
            known = flatten(known, shape if known.shape[:-3].numel() > 1 else (), 3)
        start = None if init is None else self._as_init(init, x, (*shape, n_sources, length))
        spans = [length] * count if lengths is None else inputs.as_lengths(lengths, shape, length)
        taps = [0] * count if known is None else inputs.own_taps(filters, known, shape)
        request = Request(flatten(x, shape, 2), known, start, guides, spans, taps, self.sample_rate)

        tensors = [t for t in (x, known, start, *self.parameters()) if t is not None]
        tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        # Kernels work in place when nothing needs a gradient.
        with full_precision(x), torch.set_grad_enabled(tracked), fusing(self.loop["compile"]):
            result = self._run(request, n_sources, progress)
        full_precision_backward(vars(result).values(), tensors)
        return unflattened(result, shape)

    def _run(self, request: Request, n_sources: int, progress: Progress | None) -> Separation:
        parts, done, count = [], 0, len(request.lengths)
        shapes = list(zip(request.lengths, request.taps, strict=True))
        spans = [self.working_length(length, request.filters_like(taps)) for length, taps in shapes]
        for alike in groups(map(self.call_shape, spans, request.taps)).values():
            speakers = n_sources if request.turns else 0
            size = self.items_at_once(request.mixture, request.filters, spans[alike[0]], speakers)
            while items := alike[:size]:
                report = progress and partial(_report, progress, done, len(items), count)
                try:
                    parts.append((items, self._run_part(request, items, spans, n_sources, report)))
                except (RuntimeError, MemoryError) as error:
                    if len(items) == 1 or not hardware.is_out_of_memory(error):
                        raise
                    size = len(items) // 2
                    continue
                alike, done = alike[size:], done + len(items)
                if progress is not None:
                    progress(done / count)
        return in_order(parts)

    def _run_part(
        self,
        request: Request,
        items: list[int],
        spans: list[int],
        n_sources: int,
        report: Callback | None,
    ) -> Separation:
        batch = request.gather(items, [spans[item] for item in items], report)
        if n_sources > 1 and batch.mixture.shape[1] > 1:
            for row in inputs.one_channel_rows(batch.mixture):
                batch.warn(row, inputs.ONE_CHANNEL)
        if not self.mends_channels or batch.filters is not None:
            for row in inputs.clipped_rows(batch.mixture, batch.observed):
                batch.warn(row, inputs.CLIPPED)
        return request.restore(batch, self.screened(batch))

    def check_turns(self, each: Sequence[Turns], filters: Tensor | None) -> None:
        """Refuse turns that the method cannot follow, or that contradict its options."""
        if filters is not None or not self.follows_turns:
            raise InputError("turns were given, but only auto without filters and gss follow them")
        for name in (x for one in each for x in one.too_brief()):
            errors.warn(f"{name} {BRIEF_TURN}")
        stated = self.options["n_sources"]
        if wrong := [n for one in each if stated not in (None, "auto", n := len(one.speakers))]:
            raise InputError(
                f"the number of sources is {stated} but the turns have {wrong[0]} speakers; "
                "leave it out"
            )

    def _as_init(self, init: ArrayLike, mixture: Tensor, shape: tuple[int, ...]) -> Tensor:
        if not self.warm_starts:
            raise InputError(f"init was given, but {self.name} takes no warm start; leave it out")
        start = inputs.as_real("init", init).to(mixture)
        if start.shape != shape:
            raise InputError(f"init has shape {tuple(start.shape)}; pass sources of shape {shape}")
        inputs.check_finite("init", start)
        return start.reshape(-1, *shape[-2:])

    def extra_repr(self) -> str:
        options = options_of(type(self))
        return ", ".join(
            f"{name}={value!r}"
            for name, value in self.options.items()
            if not isinstance(value, nn.Module | Tensor)
            and name != "stages"
            and value != options[name].default
        )


def _report(progress: Progress, before: int, size: int, count: int, done: int, total: int) -> None:
    progress((before + size * done / total) / count)
