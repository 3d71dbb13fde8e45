"""The losses of the grouping network and of its counting network.

The choice of sources has no useful gradient, so they learn from labels that the true images give.
"""

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from torch.nn.functional import normalize

from torchsep.algebra import power, side_by_side
from torchsep.models.counting import CountingNetwork
from torchsep.models.grouping import GroupingNetwork
from torchsep.pipeline.clustering import WINDOW_MS
from torchsep.pipeline.initialisation import Candidates
from torchsep.pipeline.selection import track_features
from torchsep.pipeline.state import State

# A class represents a source if their Jaccard index exceeds this.
LEAST_OVERLAP = 0.04

_BATCH_SCENES, _MAX_KEPT_SCENES = 64, 20000
# A track holds a talker if their cosine similarity exceeds this.
_MIN_COSINE = 0.28
# A missed talker costs this many times as much as a spare track.
_MISS_COST = 1.6
# Gaussian noise with these standard deviations is added to the features, against overfitting.
_FEATURE_NOISE, _TRACK_FEATURE_NOISE = 0.3, 0.1


class GroupingReplay:
    """The grouping network's examples so far, by their number of classes."""

    def __init__(self) -> None:
        self.examples: dict[str, list[dict[str, Tensor]]] = {}

    def add(self, kind: str, **tensors: Tensor) -> None:
        """Keep one example. When too many are kept, the oldest of its kind goes."""
        kept = self.examples.setdefault(kind, [])
        kept.append({name: x.detach().half().cpu() for name, x in tensors.items()})
        if sum(map(len, self.examples.values())) > 2 * _MAX_KEPT_SCENES:
            del kept[0]

    def sample(self, rng: np.random.Generator) -> dict[str, dict[str, Tensor]]:
        """A batch of each kind, of a size in proportion to its number."""
        total, batches = sum(map(len, self.examples.values())), {}
        for kind, kept in sorted(self.examples.items()):
            if size := rng.binomial(2 * _BATCH_SCENES, len(kept) / total):
                rows = [kept[k] for k in rng.integers(len(kept), size=min(size, len(kept)))]
                batches[kind] = {name: torch.cat([x[name] for x in rows]) for name in rows[0]}
        return batches

    def state_dict(self) -> dict[str, Tensor]:
        """For a checkpoint."""
        return {
            f"{kind}/{name}": torch.cat([x[name] for x in kept])
            for kind, kept in self.examples.items()
            for name in (kept[0] if kept else ())
        }

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        """Restore the examples from `state_dict`."""
        for key, tensor in state.items():
            kind, name = key.split("/")
            kept = self.examples.setdefault(kind, [{} for _ in tensor])
            for example, row in zip(kept, tensor.split(1), strict=True):
                example[name] = row


def grouping_loss(
    network: GroupingNetwork, replay: GroupingReplay, rng: np.random.Generator
) -> Tensor:
    """The cross entropy of a sample of the examples so far."""
    total = network.heads.new_zeros(())
    for kind, stored in replay.sample(rng).items():
        batch = {name: x.to(total) for name, x in stored.items()}
        deviation = _TRACK_FEATURE_NOISE if "tracks" in batch else _FEATURE_NOISE
        for name in sorted(batch.keys() & {"features", "classes", "tracks", "pairs"}):
            noise = rng.standard_normal(batch[name].shape, np.float32)
            batch[name] = batch[name] + deviation * torch.from_numpy(noise).to(total)
        if kind == "recordings":
            logits = network.speech_logit(batch["features"])
            total = total + cross_entropy(logits, batch["spoken"], reduction="sum")
            continue
        if "tracks" in batch:
            total = total + counting_loss(network.counting, **batch)
            continue
        scores = network(batch["classes"], batch["pairs"])
        talker, other, voice = batch["labels"].unbind(-1)
        # Only the classes that may be chosen need to know what belongs to them.
        chosen = 0.1 + talker + 0.3 * other
        others = 1 - torch.eye(talker.shape[1], device=total.device)
        terms = (
            (scores.talker, talker, None),
            (scores.other, other, torch.full_like(other, 0.5)),
            (scores.voice, voice, chosen),
            (scores.affinity, batch["affinity"], chosen.unsqueeze(-1) * others / 2),
        )
        for logits, labels, weights in terms:
            total = total + cross_entropy(logits, labels, weights, reduction="sum")
    return total / _BATCH_SCENES


def counting_loss(
    network: CountingNetwork, tracks: Tensor, pairs: Tensor, talker: Tensor, same: Tensor
) -> Tensor:
    """The summed cross entropy of a batch from `labelled_tracks`."""
    of_talker, of_same = network(tracks, pairs, torch.ones_like(talker))
    weights = 1 + (_MISS_COST - 1) * talker, (1 - torch.ones_like(talker).diag_embed()) / 2
    each = zip((of_talker, of_same), (talker, same), weights, strict=True)
    return torch.stack([cross_entropy(*terms, reduction="sum") for terms in each]).sum()


@torch.no_grad()
def labelled_tracks(state: State, truth: Tensor) -> dict[str, Tensor]:
    """An example for the counting network, from one scene's (1, talker, mic, time) true images."""
    frame = state.frame(WINDOW_MS)
    weights = (power(frame(state.mixture[0, 0])) + 1e-3) ** -0.2
    found, wanted = (
        normalize(side_by_side(frame(x[0, :, 0]) * weights).flatten(1))
        for x in (state.images, truth)
    )
    tracks, pairs = track_features(state)
    talker, same = track_labels(
        (found @ wanted.T).cpu(), state.images[0].square().sum((1, 2)).cpu()
    )
    return {"tracks": tracks, "pairs": pairs, "talker": talker[None], "same": same[None]}


def track_labels(cosines: Tensor, energies: Tensor) -> tuple[Tensor, Tensor]:
    """From (track, talker): whether each is the strongest of a talker, and which share one."""
    best, owners = cosines.max(1)
    rows, columns = map(torch.as_tensor, linear_sum_assignment(cosines.relu().square(), True))
    # A weak talker's track may hold a little more of a loud one.
    own = cosines[rows, columns] > (0.75 * best[rows]).clamp_min(_MIN_COSINE)
    owners[rows[own]], spoken = columns[own], best > _MIN_COSINE
    same = (owners.unsqueeze(1) == owners) & spoken.unsqueeze(1) & spoken
    return (spoken & ~(same & (energies > energies.unsqueeze(1))).any(1)).float(), same.float()


def labelled(
    candidates: Candidates, mixture: Tensor, truth: Tensor, noises: Tensor, spoken: bool
) -> dict[str, Tensor]:
    """An example: the features of one scene's classes, and their true groups."""
    located, count = torch.cat([truth, noises], 1), truth.shape[1]
    parts = torch.cat([located, (mixture[:, : truth.shape[2]] - located.sum(1)).unsqueeze(1)], 1)[
        0, :, 0
    ]
    held, overlap = overlaps(candidates.masks[0], power(candidates.clustering.stft.frame(parts)).mT)
    # The sources choose their classes first, and never the diffuse one.
    merits = overlap[:-1, :-1].sqrt() * torch.where(torch.arange(len(parts) - 1) < count, 1, 0.1)
    owners, leaders = (torch.as_tensor(x) for x in linear_sum_assignment(merits.T, True))
    purity, eye = held / held.sum(1, keepdim=True), torch.eye(len(parts))
    belongs = purity.square() / purity.square().sum(1, keepdim=True)
    belongs[leaders[:count]] = eye[:count]
    owner = belongs.argmax(1)
    found = torch.zeros(len(held))
    found[leaders] = (overlap[leaders, owners] > LEAST_OVERLAP).float()
    found, voice = found * (owner < len(parts) - 1), (owner < count) * float(spoken)
    labels, affinity = (
        torch.stack([found * voice, found * (1 - voice), voice], -1),
        belongs.T[owner],
    )
    classes, pairs = candidates.features
    return {"classes": classes, "pairs": pairs, "labels": labels[None], "affinity": affinity[None]}


def overlaps(masks: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
    """(class, part), on the host: what each mask holds of each part, and their Jaccard index."""
    powers = powers.flatten(1) + 1e-12
    held = (masks.flatten(1) @ (powers * powers.sum(0).pow(-0.4)).T).cpu()
    return held, held / (held.sum(1, keepdim=True) + held.sum(0) - held + 1e-20)
