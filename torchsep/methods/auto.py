"""The default method."""

from torchsep.methods.informed.hybrid import HybridWGL
from torchsep.methods.options import with_options


@with_options
class Auto(HybridWGL):
    """The best measured method for what was given."""

    name = "auto"
