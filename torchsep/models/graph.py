"""A graph network for sets of classes or tracks, whose number and order are free."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchsep.algebra import eye, standardised
from torchsep.models.layers import Linear
from torchsep.models.weights import GraphShape

# It lies below any value of SiLU.
_NO_MESSAGE = -1.0


class MessagePassing(nn.Module):
    """Rounds of messages along all edges (Gilmer et al. 2017).

    Args:
        shape: Its size.
        inputs: The features of a node, and of an edge.
        outputs: The same, for the result.
    """

    def __init__(
        self, shape: GraphShape, inputs: tuple[int, int], outputs: tuple[int, int]
    ) -> None:
        super().__init__()
        self.nodes_in, self.edges_in = (Linear(n, shape.width, bias=True) for n in inputs)
        self.rounds = nn.ModuleList(_Round(shape.width) for _ in range(shape.depth))
        self.nodes_out, self.edges_out = (Linear(shape.width, n, 0.1, bias=True) for n in outputs)

    def forward(self, nodes: Tensor, edges: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """(batch, node, feature) and (batch, node, node, feature) to the same.

        A node that is 0 in (batch, node) `present` only pads its item, and sends nothing.
        """
        nodes, edges = silu(self.nodes_in(nodes)), silu(self.edges_in(edges))
        senders = present[:, None, :, None]
        links = (1 - eye(nodes, nodes.shape[1])).unsqueeze(-1) * senders
        count, absent = senders.sum(2).clamp_min(1), _NO_MESSAGE * (1 - senders)
        for one in self.rounds:
            nodes, edges = one(nodes, edges, links, count, absent)
        return self.nodes_out(nodes), self.edges_out(edges)


class _Round(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.ends = Linear(width, 2 * width, 0.7)
        self.edge = Linear(width, width, 0.7, bias=True)
        self.update = Linear(3 * width, width, 0.5, bias=True)

    def forward(
        self, nodes: Tensor, edges: Tensor, links: Tensor, count: Tensor, absent: Tensor
    ) -> tuple[Tensor, Tensor]:
        normal = standardised(nodes)
        own, other = self.ends(normal).chunk(2, -1)
        messages = silu(self.edge(edges) + own.unsqueeze(2) + other.unsqueeze(1)) * links
        received = normal, messages.sum(2) / count, (messages + absent).amax(2)
        return nodes + silu(self.update(torch.cat(received, -1))), edges + messages
