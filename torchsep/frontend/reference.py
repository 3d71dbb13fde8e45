"""Choosing the microphone at which each source is taken.

A microphone hears a source well if little else reaches it. Its gain cannot change that.
"""

from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchsep.errors import spelled

#: A microphone's number, each source's nearest, or None for the first unless that is a poor choice.
Rule = int | Literal["nearest"] | None

FAR_APART = "a source is far weaker at the first microphone than at one of its own"


def far_apart() -> str:
    """The warning that the sources were taken at other microphones, unasked."""
    return (
        f"{FAR_APART}, so each source is taken at its nearest; {spelled('ref_mic', 'nearest')} "
        f"says so, and {spelled('ref_mic', 0)} overrides it"
    )


@torch.no_grad()
def energies_of(images: Tensor, mixture: Tensor) -> Tensor:
    """(batch, source + 1, mic), of (batch, source, mic, time) and of what they leave."""
    rest = mixture.unsqueeze(1) - images.sum(1, keepdim=True)
    return torch.cat([x.square().sum(-1) for x in (images, rest)], 1)


def choose(
    energies: Tensor, live: Tensor, rule: Rule, ref_mics: Tensor, far_db: Tensor | float
) -> Tensor:
    """The (batch, source) microphones.

    Args:
        energies: (batch, source + 1, mic); the last row is the noise's.
        live: (batch, mic): those that may be chosen.
        rule: What the user asked for.
        ref_mics: (batch, 1): the microphone to use unless the nearest are.
        far_db: The gain in that ratio for which a source leaves it unasked.
    """
    own, total = energies[:, :-1], energies.sum(1, keepdim=True)
    floor = 1e-4 * total + 1e-20
    clarity = 10 * ((own + floor) / (total - own + floor)).log10()
    clarity = clarity.masked_fill(~live.unsqueeze(1) | (total == 0), -100)
    usual = ref_mics.expand(-1, own.shape[1])
    gains = clarity - clarity.gather(-1, usual.unsqueeze(-1))
    best, nearest = (gains + 0.1 * one_hot(usual, own.shape[2])).max(-1)
    present = own.sum(-1) > 0
    leads = own.argmax(1).gather(1, nearest) == torch.arange(own.shape[1], device=own.device)
    unasked = (present & leads & (best > far_db)).any(1) & (rule is None)
    moves = (unasked | (rule == "nearest")).unsqueeze(1) & present
    return torch.where(moves, nearest, usual)
