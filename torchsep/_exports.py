"""The names of `torchsep` itself. Each is a promise to keep it working."""

from torchsep.dsp.resampling import resample
from torchsep.errors import InputError, SeparationWarning
from torchsep.files.audio import load, save
from torchsep.files.filters import load_filters, save_filters
from torchsep.files.rttm import load_turns
from torchsep.frontend.turns import Turns
from torchsep.jobs.calls import separate, separate_in_chunks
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
from torchsep.methods.result import Separation
from torchsep.models.atoms import Atoms
from torchsep.pipeline.auto import Auto
from torchsep.pipeline.dereverberation import dereverberate
from torchsep.pipeline.stream import Stream
from torchsep.registry import create, register

__all__ = [
    "ASSD",
    "CIVA",
    "CPALM",
    "GSS",
    "ILRMA",
    "KSVD",
    "LCIVA",
    "MNMF",
    "Atoms",
    "Auto",
    "AuxIVA",
    "Binwise",
    "CTFLasso",
    "Duet",
    "FastMNMF",
    "FullRank",
    "HybridLasso",
    "HybridWGL",
    "InputError",
    "LearnedPALM",
    "NarrowbandELasso",
    "NarrowbandL1",
    "NarrowbandLasso",
    "Separation",
    "SeparationWarning",
    "Separator",
    "StereoMP",
    "Stream",
    "Turns",
    "Unrolled",
    "WidebandELasso",
    "WidebandLasso",
    "WidebandWGL",
    "create",
    "dereverberate",
    "load",
    "load_filters",
    "load_turns",
    "register",
    "resample",
    "save",
    "save_filters",
    "separate",
    "separate_in_chunks",
]
