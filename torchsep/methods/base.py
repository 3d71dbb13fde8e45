"""What every method shares: checked options and inputs, levels, ragged batches and sub-batches."""

import math
import warnings
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchsep import hardware
from torchsep.algebra import per_item
from torchsep.errors import InputError, SeparationWarning
from torchsep.methods import inputs
from torchsep.methods.inputs import ArrayLike
from torchsep.methods.options import SampleRate, check_known, options_of, with_options
from torchsep.methods.result import Separation, concatenate, fit_length, map_signals
from torchsep.operators import GaborFrame, fast_length
from torchsep.solvers.loop import Callback

Progress = Callable[[float], None]

MAX_SAMPLES = 2**25  # in one item, over all its sources or microphones


@dataclass(frozen=True)
class Batch:
    """Items that a method separates together.

    Attributes:
        mixture: (batch, mic, time), at unit power and zero past each item's length.
        level: (batch, 1, 1): what each mixture was divided by.
        observed: (batch, 1, time): 1 up to each item's length, then 0.
        filters: (batch or 1, mic, source, tap), if known.
        init: (batch, source, time): a warm start, divided by the same level.
        callback: To be called with (iterations done, iterations in all).
    """

    mixture: Tensor
    level: Tensor
    observed: Tensor
    filters: Tensor | None = None
    init: Tensor | None = None
    callback: Callback | None = None

    def item(self, index: int) -> "Batch":
        """A batch of one item of a blind batch."""
        rows = slice(index, index + 1)
        return Batch(self.mixture[rows], self.level[rows], self.observed[rows])


@with_options
class Separator(nn.Module, ABC):
    """A separation method. Subclasses declare their options as fields and implement `separate`."""

    name: ClassVar[str]
    #: What it must be given besides the mixture, in words.
    needs: ClassVar[str]
    differentiable: ClassVar[bool] = True
    underdetermined: ClassVar[bool] = True
    warm_starts: ClassVar[bool] = False
    #: Working memory for each sample of each source, which sets the sub-batch.
    bytes_per_sample: ClassVar[int] = 150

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
            setattr(self, name, value)
        vars(self).pop("compile", None)  # leave nn.Module.compile reachable

    @abstractmethod
    def separate(self, batch: Batch) -> Separation:
        """The method itself, on one sub-batch; signals may come back longer than they went in."""

    @abstractmethod
    def count_sources(self, mixture: Tensor, filters: Tensor | None) -> int:
        """How many sources will come out, or an `InputError` if the method cannot do this job."""

    def working_length(self, length: int, filters: Tensor | None) -> int:
        """The padded length at which an item runs; items that share it run together."""
        return fast_length(length)

    def memory(self, mixture: Tensor, filters: Tensor | None) -> int:
        """About how many working bytes each sample in time of a (..., mic, time) item needs."""
        return self.bytes_per_sample * max(self.count_sources(mixture, filters), mixture.shape[-2])

    def items_at_once(self, mixture: Tensor, filters: Tensor | None, length: int) -> int:
        """How many items of `length` samples the mixture's device should get together."""
        taps = 0 if filters is None else filters.shape[-1]
        return hardware.items_at_once(self.memory(mixture, filters) * (length + taps), mixture)

    def frame(
        self, like: Tensor, window_ms: float, overlap: float = 0.5, window: str = "sine"
    ) -> GaborFrame:
        """A Gabor frame for signals such as `like`, which is (..., time)."""
        size = window_size(window_ms, self.sample_rate)
        return GaborFrame(
            like.shape[-1], size, overlap, window, device=like.device, dtype=like.dtype
        )

    def forward(
        self,
        mixture: ArrayLike,
        filters: ArrayLike | None = None,
        *,
        lengths: ArrayLike | int | None = None,
        init: ArrayLike | None = None,
        progress: Progress | None = None,
    ) -> Separation:
        """Separate a batch.

        Args:
            mixture: (..., mic, time).
            filters: (..., mic, source, tap), for the methods that need them; they broadcast.
            lengths: (...) samples in each padded item. The output is zero past them.
            init: (..., source, time) sources to start from.
            progress: Called with the share of the work done, from 0 to 1.
        """
        x = inputs.as_mixture(mixture)
        known = None if filters is None else inputs.as_filters(filters, x)
        n_sources, length = self.count_sources(x, known), x.shape[-1]
        channels = max(n_sources, x.shape[-2])
        _check_size(channels, length + (0 if known is None else known.shape[-1]))
        shape = inputs.batch_shape(x, known)
        count = math.prod(shape)
        spans = [length] * count if lengths is None else inputs.as_lengths(lengths, shape, length)
        x = _flatten(x, shape, 2)
        if known is not None:
            known = _flatten(known, shape if known.shape[:-3].numel() > 1 else (), 3)
        start = None if init is None else self._as_init(init, x, (*shape, n_sources, length))

        order: list[int] = []
        parts = []
        tensors = [t for t in (x, known, start, *self.parameters()) if t is not None]
        tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        # FFTs refuse half precision, and kernels work in place when nothing needs a gradient.
        with torch.autocast(x.device.type, enabled=False), torch.set_grad_enabled(tracked):
            for working, items in self._plan(x, known, spans):
                report = progress and partial(_report, progress, len(order), len(items), count)
                batch = _gather(x, known, start, spans, items, working, report)
                if n_sources > 1 and inputs.has_one_channel(batch.mixture):
                    warnings.warn(inputs.ONE_CHANNEL, SeparationWarning, stacklevel=2)
                parts.append(map_signals(self.separate(batch), partial(_restore, batch, length)))
                order += items
                if progress is not None:
                    progress(len(order) / count)
        result = concatenate(parts) if len(parts) > 1 else parts[0]
        if order != sorted(order):
            places = sorted(range(count), key=order.__getitem__)
            result = result.map(partial(_take, items=places))
        return result.map(lambda value: value.reshape((*shape, *value.shape[1:])))

    def _plan(
        self, mixture: Tensor, filters: Tensor | None, lengths: list[int]
    ) -> list[tuple[int, list[int]]]:
        groups = defaultdict(list)
        for item, length in enumerate(lengths):
            groups[self.working_length(length, filters)].append(item)
        plan = []
        for working, items in groups.items():
            size = self.items_at_once(mixture, filters, working)
            plan += [(working, items[i : i + size]) for i in range(0, len(items), size)]
        return plan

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
            if not isinstance(value, nn.Module | Tensor) and value != options[name].default
        )


def window_size(milliseconds: float, sample_rate: float) -> int:
    """The nearest quick FFT size: 8, 9, 10, 12 or 14 times a power of two, a multiple of 4."""
    wanted = milliseconds * sample_rate / 1000
    sizes = [odd << shift for odd in (1, 3, 5, 7, 9) for shift in range(2, 24)]
    return min(sizes, key=lambda size: abs(math.log(size / wanted)))


def unit_power(x: Tensor, dims: tuple[int, ...], count: Tensor | int) -> tuple[Tensor, Tensor]:
    """`x` over its level, and that level, at which `count` samples along `dims` have unit power.

    Dividing by the peak first keeps the squares in range. Silence gets a level of 1.
    """
    peak = x.detach().abs().amax(dims, keepdim=True)
    live = peak > 1e-25
    peak = torch.where(live, peak, 1)
    x = x * (live / peak)
    rms = torch.where(live, x.square().sum(dims, keepdim=True) / count, 1).sqrt()
    return x / rms, peak * rms


def _check_size(channels: int, length: int) -> None:
    if channels * length > MAX_SAMPLES:
        raise InputError(
            f"one item has {length:,} samples on {channels} sources or microphones, over the "
            f"limit of {MAX_SAMPLES:,} in all; use torchsep.separate_in_chunks"
        )


def _flatten(x: Tensor, shape: tuple[int, ...], axes: int) -> Tensor:
    item = x.shape[-axes:]
    return (x.expand(*shape, *item) if shape else x).reshape(-1, *item)


def _take(x: Tensor, items: list[int]) -> Tensor:
    if items == list(range(items[0], items[0] + len(items))):
        return x.narrow(0, items[0], len(items))
    return x.index_select(0, torch.tensor(items).to(x.device))


def _gather(
    mixture: Tensor,
    filters: Tensor | None,
    init: Tensor | None,
    lengths: list[int],
    items: list[int],
    working: int,
    callback: Callback | None,
) -> Batch:
    ends = torch.tensor([lengths[item] for item in items]).to(mixture.device).view(-1, 1, 1)
    inside = torch.arange(working, device=mixture.device) < ends
    x = torch.where(inside, fit_length(_take(mixture, items), working), 0)
    inputs.check_finite("mixture", x)
    x, level = unit_power(x, (1, 2), ends * x.shape[1])
    if filters is not None and len(filters) > 1:
        filters = _take(filters, items)
    if init is not None:
        init = fit_length(_take(init, items), working) * inside / level
    return Batch(x, level, inside.to(x.dtype), filters, init, callback)


def _restore(batch: Batch, length: int, signal: Tensor) -> Tensor:
    gain = fit_length(batch.observed, length) * batch.level
    return fit_length(signal, length) * gain.view(*per_item(batch.level, signal).shape[:-1], length)


def _report(progress: Progress, before: int, size: int, count: int, done: int, total: int) -> None:
    progress((before + size * done / total) / count)
