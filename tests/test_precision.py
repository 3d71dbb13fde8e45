"""TF32, simulated on a CPU by the settings that cuBLAS and cuDNN would follow."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchsep
from tests.cuda.test_parity import tf32
from tests.methods.cases import CASES
from tests.pipeline.routes import room
from tests.support import RATE, toy_scene
from torchsep.pipeline import RoomSeparator


class Coarse(TorchDispatchMode):
    """Lists the products and convolutions that a GPU would run in TF32."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__
        settings = (
            torch.backends.cudnn.conv if "convolution" in name else torch.backends.cuda.matmul
        )
        product = name.rstrip("_").endswith(("mm", "mv")) or "convolution" in name
        self.seen += [name] * (product and settings.fp32_precision == "tf32")
        return operation(*args, **kwargs or {})


def _layers():
    scene = toy_scene(length=800)
    unrolled = CASES["unrolled"].layer(learnable=True, checkpoint=True)
    return {
        "model": (RoomSeparator(2, RATE), room(2, 2, 1)[None]),
        "checkpointed": (lambda x: unrolled(x, scene.filters).sources, scene.mixture),
        "dereverberate": (lambda x: torchsep.dereverberate(x, sample_rate=RATE), room(2, 2, 1)),
    }


@pytest.mark.parametrize("name", ["model", "checkpointed", "dereverberate"])
def test_tf32_is_off_forward_and_backward_but_not_in_the_callers_layers(name):
    (layer, mixture), mine = _layers()[name], torch.eye(2, requires_grad=True)
    with tf32(True), Coarse() as mode:
        front = (mine @ mixture.view(2, -1)).view_as(mixture)
        layer(front).square().sum().backward()
        assert torch.get_float32_matmul_precision() == "high"
        assert torch.backends.cudnn.allow_tf32
    assert mode.seen == ["mm", "mm"]
    assert mine.grad.abs().sum() > 0
