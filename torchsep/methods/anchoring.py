"""Keeping each source in its place from chunk to chunk, where there are no turns to follow.

This serves panned mixes, calls, and the blind methods other than `auto`. An anchor of a few seconds
is gathered from all over, and separated along with every chunk. So a source that is silent in a
chunk is still there to be found, and the outputs of two chunks can be matched on identical audio.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchsep import hardware
from torchsep.algebra import magnitude
from torchsep.dsp.signals import faded
from torchsep.dsp.stft import window_size
from torchsep.frontend.lazy_audio import LazyAudio
from torchsep.frontend.reference import FAR_APART
from torchsep.frontend.vad import of_signals
from torchsep.methods.pieces import Linker, Piece
from torchsep.methods.result import Separation, map_signals, map_sources
from torchsep.models.binwise import best_permutation
from torchsep.operators import GaborFrame

if TYPE_CHECKING:
    from torchsep.methods.base import Separator

_SNIPPETS, _CANDIDATES = 12, 48
_WINDOW_MS = 32

_Snippet = tuple[Tensor, Tensor, Tensor]  # its audio, its directions and its power


def at_fixed_mics(result: Separation, mics: Tensor, method: "Separator") -> Separation:
    """One chunk's sources at the recording's (source,) microphones, whatever it chose itself."""
    if result.ref_mics is None or (same := result.ref_mics == mics.to(result.ref_mics)).all():
        return result
    sources = method.at_mics(result, mics := mics.to(result.ref_mics))
    sources = torch.where(same.unsqueeze(-1), result.sources, sources)
    return replace(result, sources=sources, ref_mics=mics)


def gather_anchor(recording: LazyAudio, size: int) -> Tensor:
    """(mic, size or a little less): snippets that cover the directions that sound comes from."""
    width = size // _SNIPPETS
    held: list[_Snippet] = []
    with recording.open() as read:
        for _ in range(recording.length // width):
            audio = read(width).clone()
            held.append(
                (audio, _directions(audio, recording.rate), hardware.precise(audio).square().mean())
            )
            if len(held) == 2 * _CANDIDATES:  # a rare direction survives, however long the rest
                held = _most_varied(held, _CANDIDATES)
    return faded(torch.stack([audio for audio, *_ in _most_varied(held, _SNIPPETS)], 1))


class Anchored(Linker):
    """Puts the anchor before each chunk, and then the sources in the order of the first."""

    def __init__(self, method: "Separator", recording: LazyAudio, size: int) -> None:
        super().__init__(method, recording, None, None)
        self.anchor = gather_anchor(recording, size)
        self.counts = getattr(method, "n_sources", None) == "auto"
        self.settled = isinstance(method.options.get("n_sources", 0), int)
        self.reference: Tensor | None = None
        self.mics: Tensor | None = None

    def piece(self, start: int, chunk: Tensor) -> Piece:
        """The first chunk finds an unstated count, and chooses the microphones for all."""
        method, audio = self.method, torch.cat([self.anchor, chunk], -1)
        if not self.settled:
            count = (
                len(method(audio).sources)
                if method.finds_count
                else method.count_sources(audio, None)
            )
            fixed = {"n_sources": count} | ({"denoise": True} if self.counts else {})
            self.method, self.settled = method.varied(chunk.device, **fixed), True
        return Piece(self.method, audio, expected=(FAR_APART,) * bool(start))

    def linked(self, result: Separation) -> Separation:
        width = self.anchor.shape[-1]
        heard = result.images[..., :width]
        if self.reference is None:
            self.reference = torch.zeros_like(heard)
            order = torch.arange(len(heard), device=heard.device)
        else:
            order = _match(self.reference, heard)
        self.reference += heard[order]
        result = map_signals(result, lambda signal: signal[..., width:])
        result = map_sources(result, lambda x: x[order])
        if result.ref_mics is not None:  # the first chunk chooses, as its anchor has every source
            self.mics = result.ref_mics if self.mics is None else self.mics
            result = at_fixed_mics(result, self.mics, self.method)
        if not self.counts:
            return result
        config = self.method.options["config"]
        activity = of_signals(result.images.unsqueeze(0), self.method.sample_rate, config)[0]
        return replace(result, counts=order.new_full((), len(order)), activity=activity)


def _match(reference: Tensor, images: Tensor) -> Tensor:
    """The order in which (source, mic, time) `images` are most like `reference`."""
    one, other = (normalize(hardware.precise(x).flatten(1), eps=1e-30) for x in (reference, images))
    return best_permutation(one @ other.T).argmax(-1).to(images.device)


def _directions(snippet: Tensor, rate: int) -> Tensor:
    """Each bin's mean relation between the first microphone and the others, as a real vector."""
    frame = GaborFrame(snippet.shape[-1], window_size(_WINDOW_MS, rate), device=snippet.device)
    z = frame(snippet.float() / snippet.abs().max().clamp_min(1e-30).float())
    cross = (z * z[:1].conj()).sum(1)
    return torch.view_as_real(cross / magnitude(cross).sum(0)).flatten()


def _most_varied(snippets: list[_Snippet], count: int) -> list[_Snippet]:
    """Half of the snippets are each far from all before; the rest are the most typical."""
    features, powers = (torch.stack([x[part] for x in snippets]) for part in (1, 2))
    audible = (powers >= 1e-2 * powers.max()).to(features.device)
    distances = torch.cdist(features, features) * audible
    chosen = [int(powers.argmax())]
    while len(chosen) < min(count, len(features)):
        gaps = distances[chosen].amin(0)
        merit = gaps if len(chosen) % 2 else (gaps - distances).clamp_min(0).sum(1) * audible
        chosen.append(int(merit.index_fill(0, torch.tensor(chosen).to(merit.device), -1).argmax()))
    return [snippets[index] for index in sorted(chosen)]
