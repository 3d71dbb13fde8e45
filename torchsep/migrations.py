"""What earlier releases stored, in today's terms: weights, checkpoints and the jobs of sweeps.

Those releases kept each layer's weights as a bare matrix. A network upgrades them as it loads them.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

State = dict[str, Tensor]


def below(state: Mapping[str, Tensor], prefix: str) -> State:
    """The tensors whose names have that prefix, without it."""
    return {name.removeprefix(prefix): x for name, x in state.items() if name.startswith(prefix)}


def upgrade_on_load(module: nn.Module, kind: str) -> None:
    """Have `load_state_dict` take the earlier form of that kind of module too."""
    module.register_load_state_dict_pre_hook(partial(_before_loading, kind))


def _before_loading(kind: str, module: nn.Module, state: State, prefix: str, *_: object) -> None:
    new = _UPGRADES[kind](module, old := below(state, prefix))
    for name in old:
        del state[prefix + name]
    state.update({prefix + name: x for name, x in new.items()})


def _renamed(state: State, names: Mapping[str, str]) -> State:
    """`names` has each old stem's layer, in which `{}` stands for the old index."""
    new = {}
    for name, x in state.items():
        stem, index = re.fullmatch(r"(.*?)(?:\.(\d+))?", name).groups()  # type: ignore[union-attr]
        if stem.endswith("kernels") and stem in names and x.shape[1] == 9 * len(x):
            x = x.view(len(x), 3, 3, -1).permute(0, 3, 1, 2)
        new[f"{names[stem].format(index)}.weight" if stem in names else name] = x
    return new


def _rows(pattern: str, biases: Iterable[Tensor]) -> State:
    return {f"{pattern.format(index)}.bias": row for index, row in enumerate(biases)}


def _by_output(head: Tensor, outputs: int) -> Tensor:
    """A head had the outputs of each bin together."""
    return head.unflatten(0, (-1, outputs)).transpose(0, 1).flatten(0, 1)


def _solver(_: nn.Module, old: State) -> State:
    if "network.cue_in" not in old:
        return old
    names = {
        "network.cue_in": "network.cues",
        "network.feature_in": "network.embedding",
        "network.kernels": "network.convolutions.{}",
        "network.across": "network.across_sources",
        "network.mask_out": "network.head",
        "summary": "summary",
        "belief_out": "beliefs",
        "trust_out": "trust",
        "guide_in": "guide",
    }
    new, rows = _renamed(old, names), old["network.feature_in"]
    scales = rows.new_tensor([0.3, 0.3, 0.3, 0.3, 0.5])  # of the features
    new["network.embedding.weight"] = (rows.view(-1, len(scales)) * scales).view_as(rows)
    biases = _rows("network.convolutions.{}", new.pop("network.biases"))
    return new | biases


def _speaker(_: nn.Module, old: State) -> State:
    if "head" not in old:
        return old
    names = {x: x for x in ("embedding", "expansion", "head")} | {"kernels": "convolutions.{}"}
    new = _renamed(old, names)
    return {k: x.view(len(x), -1, 3) if "convolutions" in k else x for k, x in new.items()}


def _speech(network: nn.Module, old: State) -> State:
    """Format 1 had no `context`, which is the same as zeros. The judge has replaced `evidence`."""
    if "head" not in old:
        return old
    names = {
        "kernels": "convolutions.{}",
        "squeezes": "mixers.{}.squeeze",
        "full_bands": "mixers.{}.full_band",
        "expansions": "mixers.{}.expand",
        "context.across_sources": "mixers.{}.across_sources",
        "context.across_time": "mixers.{}.across_time",
    }
    found, head = _renamed(old, names) | below(old, "context."), old["head"]
    own = old["embedding"].unflatten(1, (len(head) // 2, -1))
    context = old.get("context.embedding", 0 * own).view_as(own)
    found["embedding.weight"] = torch.cat([own, context], 2).flatten(1)
    found["head.weight"] = torch.cat([_by_output(head, 2), found.get("blend", 0 * head[::2])])
    found["offsets"] = pad(old["offsets"], (0, 1)) + found.get("pass_offsets", head.new_zeros(4, 3))
    return {name: found.get(name, torch.zeros_like(x)) for name, x in network.state_dict().items()}


def _grouping(_: nn.Module, old: State) -> State:
    """The judge has replaced its `counting` network."""
    if "heads" not in old:
        return old
    names = {
        "class_in": "graph.nodes_in",
        "pair_in": "graph.edges_in",
        "senders": "graph.rounds.{}.ends",
        "edges": "graph.rounds.{}.edge",
        "updates": "graph.rounds.{}.update",
        "recording_in": "spoken.0",
        "recording_out": "spoken.2",
    }
    new = _renamed({k: x for k, x in old.items() if not k.startswith("counting.")}, names)
    biases, heads, offsets = map(new.pop, ("biases", "heads", "offsets"))
    new["spoken.0.bias"], new["spoken.2.bias"] = new.pop("recording_bias"), offsets[4:]
    for side, (part, rows) in enumerate((("nodes", slice(3)), ("edges", slice(3, 4)))):
        new |= {f"graph.{part}_out.weight": heads[rows], f"graph.{part}_out.bias": offsets[rows]}
        new |= {f"graph.{part}_in.bias": biases[0, side]}
        new |= _rows("graph.rounds.{}." + ("update", "edge")[side], biases[1:, side])
    return new


def _refinement(_: nn.Module, old: State) -> State:
    if "gains_out" not in old:
        return old
    names = {
        "hints_in": "hints.{}",
        "cues_in": "cues",
        "features_in": "post_filter.embedding",
        "state_in": "post_filter.state",
        "kernels": "post_filter.convolutions.{}",
        "across": "post_filter.across",
    }
    new = _renamed(old, names)
    new["post_filter.head.weight"] = _by_output(new.pop("gains_out"), 4)
    biases = _rows("post_filter.convolutions.{}", new.pop("biases"))
    return new | biases


def _networks(layer: nn.Module, old: State) -> State:
    """A network that is missing stays as it is. Learned PALM alone was once the refinement."""
    own, solver = layer.state_dict(), below(old, "palm.bands.low.")
    if solver and below(own, "refinement.") and not below(old, "refinement."):
        # With these at zero, the network gives its solver's images.
        idle = "hints", "cues", "pass_biases", "post_filter.head"
        around = {k: x for k, x in below(own, "refinement.").items() if "solver" not in k}
        old = old | {
            f"refinement.{k}": 0 * x if k.startswith(idle) else x for k, x in around.items()
        }
        old |= {f"refinement.solver.{name}": x for name, x in solver.items()}
    names = "palm.", "speech.", "grouping.", "refinement.", "judge."
    missing = tuple(name for name in names if not below(old, name))
    return old | {name: x for name, x in own.items() if name.startswith(missing)}


def _model(model: nn.Module, old: State) -> State:
    """Its stages share the `networks`, and have changed places."""
    if "networks.speech.head" not in old:
        return old
    model.get_submodule("networks").load_state_dict(below(old, "networks."))
    own, shared = model.state_dict(), {x.data_ptr() for x in model.networks.parameters()}  # type: ignore[union-attr]
    return {k: x if x.data_ptr() in shared else old.get(k, x) for k, x in own.items()}


_UPGRADES: dict[str, Callable[[nn.Module, State], State]] = {
    "solver": _solver,
    "speaker": _speaker,
    "speech": _speech,
    "grouping": _grouping,
    "refinement": _refinement,
    "networks": _networks,
    "model": _model,
}

# Checkpoints held the moments of each optimiser by their places in these lists of old names.
_MASKING = "network.kernels network.across network.feature_in"
_MASKING_REST = (
    "network.cue_in network.biases network.memory network.mask_out network.run_bias "
    "network.run_direct"
)
_PALM_REST = f"steps summary belief_out belief_bias trust_out gains guide_in {_MASKING_REST}"
_SPEECH = (
    "kernels full_bands embedding context.embedding context.across_sources context.across_time",
    "biases head skip offsets squeezes expansions context.pass_biases context.pass_offsets "
    "context.errors context.blend context.evidence_in context.evidence_out",
)
_GROUPING = (
    "class_in pair_in biases heads recording_in recording_bias recording_out offsets senders edges "
    "updates"
)
_REFINEMENT = (
    "kernels hints_in features_in state_in across",
    "cues_in pass_biases biases gains_out",
)


def _in(names: str, *prefixes: str) -> list[str]:
    return [prefix + name for prefix in prefixes for name in names.split()]


_PLACES = {
    "unrolled": [_in(x, "low.", "high.") for x in (_MASKING, f"steps {_MASKING_REST}")],
    "learned-palm": [_in(x, "low.", "high.") for x in (_MASKING, _PALM_REST)],
    "speech": [x.split() for x in _SPEECH],
    "speaker": [["embedding", "biases", "expansion", "head", "kernels"]],
    "auto": [
        *(_in(x, "speech.") for x in _SPEECH),
        _in(_GROUPING, "grouping."),
        _in(_MASKING, "refinement.solver.") + _in(_REFINEMENT[0], "refinement."),
        _in(_REFINEMENT[1], "refinement.") + _in(_PALM_REST, "refinement.solver."),
    ],
}


def checkpoint(kind: str, state: State, spare: nn.Module) -> State:
    """With the moments under the names of their parameters. `spare` is a model to overwrite."""
    if not below(state, "0/") and not below(state, "1/"):
        return state
    weights, moments = below(state, "model/"), dict[str, State]()
    for number, stems in enumerate(_PLACES[kind]):
        listed = (name for x in stems for name in (x, *(f"{x}.{k}" for k in range(24))))
        for place, name in enumerate(x for x in listed if x in weights):
            for moment, x in below(state, f"{number}/{place}/").items():
                moments.setdefault(moment, {})[name] = x.expand_as(weights[name]).contiguous()
    new = {name: x for name, x in state.items() if name.startswith(("model/", "step"))}
    for moment, own in moments.items():
        for parameter in spare.parameters():
            parameter.detach().zero_()
        spare.load_state_dict({name: 0 * x for name, x in weights.items()} | own)
        new |= {f"moments/{name}/{moment}": x.clone() for name, x in spare.state_dict().items()}
    return new


#: Settings that the first sweeps lacked, at the values that do what it did. They are left out of
#: a job's identity.
NEUTRAL: dict[str, dict[str, object]] = {
    "scene": {
        "layout": "line",
        "noise": "white",
        "turns": False,
        "blind": False,
        "moved": 0.0,
        "clatter_db": None,
        "noises": None,
        "sway": 0.0,
        "walk": 0.0,
    },
    "auto": {
        "denoise": False,
        "denoise_limit": None,
        "dereverb": False,
        "exact_filters": False,
        "stages": None,
        "keep": "all",
        "moving": "auto",
        "playback": None,
        "unusable": None,
    },
    "wideband-lasso": {"fitted": False},
    "stereo-mp": {"project": True},
    **{f"narrowband-{name}": {"whiten": False} for name in ("lasso", "elasso")},
    **{name: {"checkpoint": False} for name in ("auxiva", "ilrma", "fastmnmf")},
    **{
        name: {"shrinkage": None, "learnable": False, "compile": False, "start_window_ms": None}
        for name in ("c-palm", "civa", "lciva")
    },
}
#: The second release named its files without these, although they change the result.
UNNAMED = {"fitted": True, "whiten": True, "ridge": 1e-3}


def job_as_it_ran(stored: dict[str, Any]) -> dict[str, Any]:
    """The method's settings in an earlier release's sweep, in today's terms."""
    settings = NEUTRAL.get(stored["name"], {}) | stored
    if settings["name"] in ("narrowband-lasso", "narrowband-elasso"):
        return {"ridge": 1e-3} | settings
    if settings.get("fitted") and not (settings["history"] or settings["learnable"]):
        return settings | {x: None for x in ("n_iter", "solver") if settings[x] in (28, "fista")}
    return settings
