"""The file format of learned weights: safetensors, with the architecture in its metadata."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, Literal

import safetensors.torch
import torch
from pydantic import Field
from pydantic.dataclasses import dataclass
from torch import Tensor, nn

from torchsep.errors import InputError
from torchsep.migrations import below

NETWORKS = "auto", "unrolled", "learned-palm", "speech", "speaker"
#: "parameters" holds the thresholds and step sizes of any other learnable method.
FORMATS = {name: f"torchsep-{name}" for name in (*NETWORKS, "parameters")}
VERSIONS = dict.fromkeys(FORMATS, 2) | {"speech": 3, "parameters": 1}
MAX_BYTES = 256 << 20


@dataclass(frozen=True)
class Band:
    """The size of one band's part of the learned separator.

    Attributes:
        n_iter: Iterations.
        windows_ms: An iteration runs the network once in a frame of each of these windows.
        n_inner: Linear steps after each run.
        width: Channels of the network.
        depth: Its convolutions.
        patch: Bins that share one hidden vector.
    """

    n_iter: Annotated[int, Field(ge=1, le=256)]
    windows_ms: Annotated[
        tuple[Annotated[int, Field(ge=4, le=1000)], ...], Field(min_length=1, max_length=8)
    ]
    n_inner: Annotated[int, Field(ge=1, le=64)]
    width: Annotated[int, Field(ge=1, le=512)]
    depth: Annotated[int, Field(ge=1, le=24)]
    patch: Annotated[int, Field(ge=1, le=32)]


@dataclass(frozen=True)
class Architecture:
    """The shape of a learned separator. As its `weights=`, it gives an untrained one."""

    low: Band
    high: Band
    seed: int = 0


@dataclass(frozen=True)
class SpeechShape:
    """The size of a `SpeechNetwork`.

    Attributes:
        width: Channels of its convolutions.
        depth: How many there are.
        patch: Bands that share one hidden vector.
        seed: Of the initial weights.
    """

    width: Annotated[int, Field(ge=1, le=512)]
    depth: Annotated[int, Field(ge=1, le=24)]
    patch: Literal[1, 2, 4, 8, 16, 32]
    seed: int = 0


@dataclass(frozen=True)
class SpeakerShape:
    """The size of a `SpeakerEncoder`: `depth` convolutions of `width`, and its vectors'."""

    width: Annotated[int, Field(ge=1, le=1024)]
    depth: Annotated[int, Field(ge=1, le=24)]
    size: Annotated[int, Field(ge=2, le=1024)]
    seed: int = 0


@dataclass(frozen=True)
class GraphShape:
    """The size of a graph network: `depth` rounds of message passing, of `width` channels."""

    width: Annotated[int, Field(ge=1, le=512)]
    depth: Annotated[int, Field(ge=1, le=24)]
    seed: int = 0


@dataclass(frozen=True)
class RefinementShape:
    """The size of a `RefinementNetwork`, which is that of its solver."""

    band: Band
    seed: int = 0


@dataclass(frozen=True)
class AutoShape:
    """The networks in a file for `auto`. Each one's tensors have its field's name as a prefix."""

    speech: SpeechShape
    grouping: GraphShape
    palm: Architecture | None = None
    learned: Architecture | None = None
    refinement: RefinementShape | None = None
    judge: GraphShape | None = None


@dataclass(frozen=True)
class Parameters:
    """Says which method a file of "parameters" is for."""

    method: str


Shape = (
    Architecture
    | SpeechShape
    | SpeakerShape
    | GraphShape
    | RefinementShape
    | AutoShape
    | Parameters
)
SHAPES: dict[str, type[Any]] = {"speech": SpeechShape, "speaker": SpeakerShape, "auto": AutoShape}
SHAPES["parameters"] = Parameters

_CONSTANT = "_constant_weights"
_FIELDS = {
    "speech": "speech",
    "grouping": "grouping",
    "refinement": "refinement",
    "judge": "judge",
    "learned-palm": "palm",
    "unrolled": "learned",
}


def shipped(method: str) -> Path:
    """The file that comes with torchsep."""
    name = "auto" if method in ("speech", "grouping", "refinement", "judge") else method
    return Path(__file__).with_name(f"{name}.safetensors")


def write(
    path: str | os.PathLike[str],
    shape: Shape,
    state: Mapping[str, Tensor],
    method: str = "unrolled",
) -> None:
    """Save a state dict, replacing any file at `path` only once the new one is whole."""
    metadata = {
        "format": FORMATS[method],
        "version": str(VERSIONS[method]),
        "shape": json.dumps(asdict(shape)),
    }
    tensors = {name: value.detach().cpu().contiguous() for name, value in state.items()}
    partial = Path(f"{os.fspath(path)}.partial")
    partial.write_bytes(safetensors.torch.save(tensors, metadata))
    partial.replace(path)


def write_together(path: str | os.PathLike[str], networks: Mapping[str, Any]) -> None:
    """Save networks by the fields of `AutoShape`, also those whose weights were made constant."""
    shape = AutoShape(**{field: network.architecture for field, network in networks.items()})
    state = {
        f"{field}.{name}": value
        for field, network in networks.items()
        for name, value in (network.state_dict() | _constants(network)).items()
    }
    write(path, shape, state, "auto")


def read(path: str | Path, method: str = "unrolled") -> tuple[Any, dict[str, Tensor]]:
    """Load what `write` saved for that method, or that method's part of a file for `auto`."""
    owner, shape, state = read_any(path)
    if method not in _contents(owner, shape):
        raise InputError(f"weights: {path} is for {owner}, not for {method}")
    if owner == method:
        return shape, state
    return getattr(shape, _FIELDS[method]), below(state, f"{_FIELDS[method]}.")


def by_network(path: str | Path | None) -> dict[str, str | Path]:
    """The path, under the name of each network that the file holds."""
    return {} if path is None else dict.fromkeys(_contents(*read_any(path)[:2]), path)


def _contents(owner: str, shape: Any) -> list[str]:
    return [owner, *(name for name, field in _FIELDS.items() if getattr(shape, field, None))]


def shape_and_state(
    source: str | Path | Shape | None, method: str
) -> tuple[Any, dict[str, Tensor] | None]:
    """What a file holds, by default the shipped one; or a shape alone for an untrained network."""
    return (source, None) if isinstance(source, Shape) else read(source or shipped(method), method)


def read_any(path: str | Path) -> tuple[str, Any, dict[str, Tensor]]:
    """The method that a file is for, and what it holds."""
    advice = "pass the weights.safetensors that `torchsep train` or `save_weights` wrote"
    try:
        if Path(path).stat().st_size > MAX_BYTES:
            raise ValueError(f"it is over {MAX_BYTES >> 20} MiB")
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
        owners = [name for name, tag in FORMATS.items() if tag == metadata.get("format")]
        if not owners:
            raise ValueError("it is some other model's")
        if int(metadata["version"]) > VERSIONS[owners[0]]:
            advice = "upgrade torchsep"
            raise ValueError(f"it has format version {metadata['version']}")
        shape = SHAPES.get(owners[0], Architecture)(**json.loads(metadata["shape"]))
        return getattr(shape, "method", owners[0]), shape, safetensors.torch.load_file(path)
    except (OSError, ValueError, KeyError, TypeError, safetensors.SafetensorError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"weights: cannot use {path} ({reason}); {advice}") from None


def restore(module: nn.Module, state: Mapping[str, Tensor] | None, path: object) -> None:
    """Put any tensors that were read from `path` into `module`."""
    try:
        if state is not None:
            module.load_state_dict(state)
    except RuntimeError as error:
        reason = str(error).splitlines()[1].strip().rstrip(".")
        raise InputError(f"weights: the tensors in {path} do not fit ({reason})") from None


def zero_of(module: nn.Module, like: Tensor) -> Tensor | float:
    """A zero through which each of the module's trained parameters gets a gradient.

    `DistributedDataParallel` waits for all of them, also for those that a recording does not need.
    """
    trained = [x.flatten() for x in module.parameters() if x.requires_grad]
    return 0 * torch.cat(trained).sum().to(like) if trained and torch.is_grad_enabled() else 0.0


def make_constant(module: nn.Module) -> None:
    """Keep a module's weights out of `parameters` and `state_dict`; `to` still moves them."""
    for part in module.modules():
        for name, value in list(part.named_parameters(recurse=False)):
            delattr(part, name)
            part.register_buffer(name, value.detach(), persistent=False)
            vars(part).setdefault(_CONSTANT, []).append(name)


def _constants(module: nn.Module) -> dict[str, Tensor]:
    return {
        f"{prefix}.{name}".lstrip("."): part.get_buffer(name)
        for prefix, part in module.named_modules()
        for name in vars(part).get(_CONSTANT, ())
    }
