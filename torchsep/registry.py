"""Methods by name: torchsep's own, those of plug-ins, and classes in the user's files."""

import importlib
import inspect
import sys
from collections.abc import Sequence
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from threading import RLock
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsep import errors, hardware
from torchsep.config import Config
from torchsep.errors import InputError, check_known
from torchsep.methods.base import Separator
from torchsep.methods.blind.gss import GSS
from torchsep.methods.blind.sparse import CIVA, CPALM, LCIVA
from torchsep.methods.blind.statistical import ILRMA, MNMF, AuxIVA, Binwise, FastMNMF, FullRank
from torchsep.methods.greedy.adaptive import ASSD, KSVD
from torchsep.methods.greedy.stereo_mp import StereoMP
from torchsep.methods.informed.hybrid import HybridLasso, HybridWGL
from torchsep.methods.informed.learned import LearnedPALM, Unrolled
from torchsep.methods.informed.narrowband import (
    CTFLasso,
    Duet,
    NarrowbandELasso,
    NarrowbandL1,
    NarrowbandLasso,
)
from torchsep.methods.informed.wideband import WidebandELasso, WidebandLasso, WidebandWGL
from torchsep.methods.options import Count
from torchsep.models.weights import make_constant
from torchsep.options import options_of, with_options
from torchsep.pipeline.auto import Auto

M = TypeVar("M", bound=type[Separator])

METHODS: dict[str, type[Separator]] = {
    method.name: method
    for method in (
        Auto,
        Duet,
        NarrowbandL1,
        NarrowbandLasso,
        NarrowbandELasso,
        CTFLasso,
        WidebandLasso,
        WidebandELasso,
        WidebandWGL,
        HybridLasso,
        HybridWGL,
        Unrolled,
        LearnedPALM,
        CPALM,
        CIVA,
        LCIVA,
        AuxIVA,
        ILRMA,
        FastMNMF,
        MNMF,
        FullRank,
        Binwise,
        GSS,
        StereoMP,
        ASSD,
        KSVD,
    )
}


ENTRY_POINTS = "torchsep.methods"

_MAX_LAYERS = 16
_layers: dict[str, Separator] = {}  # the last used comes last
_building = RLock()


def register(method: M) -> M:
    """Make a subclass of `Separator` known by its `name`, in this process. It can decorate one."""
    if not (isinstance(method, type) and issubclass(method, Separator) and hasattr(method, "name")):
        raise InputError(f"{method!r} is not a subclass of torchsep.Separator that has a name")
    if (taken := METHODS.get(method.name)) and taken.__module__.startswith("torchsep."):
        raise InputError(f"torchsep has a method {method.name!r}; give yours another name")
    METHODS[method.name] = method
    return method


def load_plugins(wanted: str | None = None) -> None:
    """Register the methods that installed packages offer. A broken one fails only its own name."""
    for point in entry_points(group=ENTRY_POINTS):
        if point.name in METHODS or wanted not in (None, point.name):
            continue
        try:
            method = point.load()
            if (name := getattr(method, "name", None)) != point.name:
                raise InputError(f"its name is {name!r}")
            register(method)
        except Exception as error:
            message = f"the plug-in {point.name} ({point.value}) cannot be used: {error}"
            if wanted is not None:
                raise InputError(message) from None
            errors.warn(message)


def method_class(name: str) -> type[Separator]:
    """The class of the method called `name`, or the one at `module:Class`."""
    if ":" in name:
        return _imported(located(name))
    if name not in METHODS:
        load_plugins(name)
    check_known("a method", name, METHODS)
    return METHODS[name]


def located(target: str, folders: Sequence[Path] = ()) -> str:
    """`module:Class`, `module.Class` or `file.py:Class`, as `/folder/module:Class`.

    It has no folder unless the module is a file in one of `folders`, or in the working folder.
    """
    where, _, name = target.rpartition(":" if ":" in target else ".")
    module = Path(where.removesuffix(".py")).expanduser()
    for root in ((folder / module.parent).resolve() for folder in (*folders, Path())):
        if (root / f"{module.name.replace('.', '/')}.py").is_file():
            return f"{root / module.name}:{name}"
    return f"{where}:{name}"


def source_of(name: str) -> Path | None:
    """The file of a method that is named by its class. Results are out of date once it changes."""
    return Path(inspect.getfile(method_class(name))) if ":" in name else None


@cache
def _imported(target: str) -> type[Separator]:
    where, _, name = target.rpartition(":")
    root, module = Path(where).parent, Path(where).name
    if root.is_absolute() and str(root) not in sys.path:
        sys.path.append(str(root))
        importlib.invalidate_caches()
    try:
        found = importlib.import_module(module)
        if root.is_absolute() and root not in Path(found.__file__ or "").resolve().parents:
            raise InputError(f"Python has another module called {module}; rename your file")
        method = getattr(found, name)
    except Exception as error:
        raise InputError(f"the method {target} cannot be used: {errors.cause(error)}") from None
    if not (isinstance(method, type) and issubclass(method, Separator)):
        raise InputError(
            f"{target} is not a subclass of torchsep.methods.Blind or of another method; "
            "examples/own_method.py shows one"
        )
    if "__dataclass_fields__" not in vars(method):
        with_options(method)
    if "name" not in vars(method):
        method.name = name
    return method


def create(method: str = "auto", *, sample_rate: int, **options: Any) -> Separator:
    """The method called `method`, as an `nn.Module`. `torchsep methods NAME` lists its options."""
    return method_class(method)(sample_rate=sample_rate, **options)


def create_for(
    method: str, n_sources: Count, n_filtered: int | None, options: dict[str, Any]
) -> Separator:
    """`create`, given the number of sources that was stated and the number in the filters."""
    if n_sources == "auto" and n_filtered is not None:  # the filters have counted them
        n_sources = None
    if n_sources == "auto" and method_class(method).unstated.get("n_sources") != "auto":
        raise InputError(f"{method} cannot count its sources; give their number, or use auto")
    if n_sources is not None and n_filtered not in (None, n_sources):
        raise InputError(
            f"the number of sources is {n_sources} but the filters are for {n_filtered}; "
            "leave it out"
        )
    if n_sources is not None and "n_sources" in options_of(method_class(method)):
        options = {"n_sources": n_sources} | options
    return create(method, **options)


def shared(
    method: str, n_sources: Count, n_filtered: int | None, options: dict[str, Any], like: Tensor
) -> Separator:
    """`create_for`, on `like`'s device, for a caller who leaves the layer as it is.

    It is built once, unless it can learn, is a plug-in's, or holds something that may change.
    """
    kind, given = method_class(method), (method, n_sources, n_filtered)
    plain = not options.get("learnable") and _is_plain(options) and hardware.has_values(like)
    if not (plain and kind.__module__.startswith("torchsep.")):
        return _frozen(create_for(*given, options), like.device)
    key = repr((given, sorted(options.items()), like.device, _stamp(options.get("weights"))))
    with _building:
        if (layer := _layers.pop(key, None)) is None:
            with torch.inference_mode(False):  # or a later call could not give gradients
                layer = _frozen(create_for(*given, options), like.device)
        _layers[key] = layer
        if len(_layers) > _MAX_LAYERS:
            del _layers[next(iter(_layers))]
    return layer


def _is_plain(value: object) -> bool:
    """Whether its `repr` says all about it."""
    if isinstance(value, dict | list | tuple):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return value is None or isinstance(value, int | float | str | Path | Config)


def _stamp(weights: object) -> object:
    """Changes when the file does. The constructor reports one that is missing."""
    if not (isinstance(weights, str | Path) and Path(weights).is_file()):
        return None
    facts = Path(weights).stat()
    return facts.st_dev, facts.st_ino, facts.st_size, facts.st_ctime_ns


def _frozen(layer: Separator, device: torch.device) -> Separator:
    """With the weights that do not learn as plain tensors."""
    for part in layer.modules():
        if isinstance(part, Unrolled | LearnedPALM) and not part.learnable:
            make_constant(part)
    return hardware.moved(layer, device)
