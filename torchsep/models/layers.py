"""The layers of the networks: those of `torch.nn`, for any input type and with seeded weights.

Hidden states are (batch, source, frame, patch, channel), where a patch is a few adjacent bins.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d, conv2d, linear, pad

# On so few, a GPU waits for the host whatever the layout is.
_FEW_IMAGES = 8


class _Seeded(nn.Module):
    """Its weights are zero until `initialise` draws them, so torch's generator is left alone."""

    gain: float

    def reset_parameters(self) -> None:
        for parameter in self.parameters():
            nn.init.zeros_(parameter)


def initialise(network: nn.Module, seed: int) -> None:
    """Draw each layer's weights, so that it scales the variance of its input by `gain²`."""
    generator = torch.Generator().manual_seed(seed)
    for layer in network.modules():
        if isinstance(layer, Linear | Conv1d | Conv2d):
            deviation = layer.gain * layer.weight[0].numel() ** -0.5
            nn.init.normal_(layer.weight, 0, deviation, generator)


def _like(weights: Tensor | None, x: Tensor) -> Tensor | None:
    return None if weights is None else weights.to(x)


class Linear(_Seeded, nn.Linear):
    """`nn.Linear`, by default without a bias."""

    def __init__(self, inputs: int, outputs: int, gain: float = 1, bias: bool = False) -> None:
        super().__init__(inputs, outputs, bias)
        self.gain = gain

    def forward(self, x: Tensor, onto: Tensor | None = None) -> Tensor:
        """With `onto`, the product is added to that in place, which spares a pass over memory."""
        if onto is None:
            return linear(x, self.weight.to(x), _like(self.bias, x))
        onto.view(-1, self.out_features).addmm_(x.flatten(0, -2), self.weight.to(x).T)
        return onto


class PatchEmbedding(Linear):
    """(feature, ..., bin) to (..., patch, channel)."""

    def __init__(self, features: int, patch: int, width: int, gain: float = 1) -> None:
        super().__init__(features * patch, width, gain)
        self.patch = patch

    def forward(self, x: Tensor, onto: Tensor | None = None) -> Tensor:
        if spare := -x.shape[-1] % self.patch:
            x = pad(x, (0, spare))
        # The transpose of a matrix with long rows: short ones are several times slower to copy.
        rows = x.view(len(x), -1, self.patch).permute(2, 0, 1).flatten(0, 1).T
        return super().forward(rows, onto).view(*x.shape[1:-1], -1, self.out_features)


class PatchHead(Linear):
    """(..., patch, channel) to (output, ..., bin)."""

    def __init__(self, width: int, patch: int, outputs: int, gain: float = 1) -> None:
        super().__init__(width, outputs * patch, gain)
        self.patch = patch

    def forward(self, x: Tensor) -> Tensor:  # type: ignore[override]
        outputs = (self.weight.to(x) @ x.flatten(0, -2).T).unflatten(0, (-1, self.patch))
        return outputs.mT.reshape(len(outputs), *x.shape[:-2], -1)


class Conv1d(_Seeded, nn.Conv1d):
    """Three taps along the frames of (batch, frame, channel)."""

    def __init__(self, width: int, dilation: int = 1, gain: float = 1) -> None:
        super().__init__(width, width, 3, padding=dilation, dilation=dilation, bias=False)
        self.gain = gain

    def forward(self, x: Tensor) -> Tensor:
        return conv1d(x.mT, self.weight.to(x), None, 1, self.padding, self.dilation).mT


class Conv2d(_Seeded, nn.Conv2d):
    """3×3 taps along the frames and the patches of a hidden state."""

    def __init__(self, width: int, dilation: tuple[int, int], gain: float, bias: bool) -> None:
        super().__init__(width, width, 3, padding=dilation, dilation=dilation, bias=bias)
        self.gain = gain
        #: Training may set this, as it is several times faster on hardware that has the type.
        self.in_bfloat16 = False

    def forward(self, x: Tensor) -> Tensor:
        image = x.flatten(0, 1).permute(0, 3, 1, 2)
        if self.in_bfloat16:
            image = image.bfloat16()
        elif image.is_cuda and self.dilation == (1, 1) and len(image) > _FEW_IMAGES:
            image = image.contiguous()  # in float32, cuDNN is ten times slower with channels last
        weights = self.weight.to(image), _like(self.bias, image)
        output = conv2d(image, *weights, 1, self.padding, self.dilation)
        return output.permute(0, 2, 3, 1).contiguous().unflatten(0, x.shape[:2]).to(x.dtype)
