"""How `auto` links the pieces of a long blind recording: on one clock, and by people."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsep.frontend import vad
from torchsep.frontend.lazy_audio import LazyAudio
from torchsep.frontend.reference import Rule
from torchsep.frontend.turns import BRIEF_TURN, Turns
from torchsep.methods.anchoring import Anchored, at_fixed_mics
from torchsep.methods.pieces import SILENT_PARTY, Chunking, Linker, Piece
from torchsep.methods.result import Separation
from torchsep.pipeline import inspection
from torchsep.pipeline.diarisation import Diarisation, diarise
from torchsep.pipeline.finishing import with_some_noise
from torchsep.pipeline.stages import Stage
from torchsep.pipeline.state import State

if TYPE_CHECKING:
    from torchsep.pipeline.auto import Auto

BLOCK_SECONDS = 8
#: At most this many sources are counted in one block.
BLOCK_SOURCES = 4


def blind_linker(method: Auto, recording: LazyAudio, turns: Turns | None, plan: Chunking) -> Linker:
    """It first judges the channels and their clocks, once for the whole recording."""
    method, verdict = inspection.judge_channels(method, recording)
    mics = verdict.mics, verdict.n_channels
    if verdict.slip is None:
        clocks = inspection.find_clocks(recording.only(*mics), method.ref_mic)
    else:
        clocks = inspection.slipping_clocks(recording, verdict)
    aligned = recording if clocks is None else recording.on(clocks)
    sample = inspection.sample_of(aligned.only(*mics))
    linker: Linker
    if not method.wants_dialogue(verdict) and inspection.is_a_room(method, sample):
        linker = Conversation(method, aligned, turns, sample, plan.seconds)
    elif plan.anchor:
        linker = Anchored(method, aligned, plan.anchor)
    else:
        linker = Linker(method, aligned, None, turns)
    if clocks is not None:
        linker.restore = partial(inspection.on_their_own_clocks, recording=recording, found=clocks)
    return linker


class Conversation(Linker):
    """The model's two halves, with the linking of speakers in between.

    Blocks run as far as the first judge. Chunks start from the speakers' turns and covariances in
    the whole recording, which is so good a start that one pass of each later stage is enough.

    Args:
        sample: (mic, time) from all over the recording.
        seconds: The most to separate at once, if the user said.
    """

    method: Auto

    def __init__(
        self,
        method: Auto,
        recording: LazyAudio,
        turns: Turns | None,
        sample: Tensor,
        seconds: float | None,
    ) -> None:
        super().__init__(method, recording, None, turns)
        self._given, self._sample, self._seconds = turns is not None, sample, seconds
        self._limit = method.denoise_limit
        self._found: Diarisation | None = None
        self._mics: Tensor | None = None
        self._expected: tuple[str, ...] = (BRIEF_TURN,) * (turns is None)
        if turns is not None:
            method.check_turns([turns], None)

    def first_pass(self) -> tuple[Iterator[Piece], int]:
        """Its warnings are dropped, since the second pass repeats them."""
        recording, turns = self.recording, self.turns
        # A block that fills its padded length costs no more.
        most = self.method.working_length(BLOCK_SECONDS * recording.rate, None)
        count = math.ceil(
            recording.length / min(most, (self._seconds or math.inf) * recording.rate)
        )
        size, method = -(-recording.length // count), _for_blocks(self.method, self._sample.device)

        def piece(index: int, block: Tensor) -> Piece:
            own = None if turns is None else turns.between(*self.span(index * size, block))
            return Piece(method, block, None, own, expected=("",))

        return (piece(*x) for x in enumerate(recording.pieces(count))), -(-recording.length // size)

    def learn(self, results: Iterator[Separation]) -> None:
        found = self._found = diarise(self.method, self._sample, results, self.turns)
        self.turns, rule = found.turns, self.method.rule
        if not isinstance(rule, int) and found.turns.speakers:
            mics = self._mics = found.references(self.method)
            rule = int(mics[0]) if (mics == mics[0]).all() else "nearest"
            self._expected += SILENT_PARTY * (rule == "nearest")
        self.method = _for_chunks(self.method, self._sample.device, rule)

    def piece(self, start: int, chunk: Tensor) -> Piece:
        assert self._found is not None
        turns = self._found.between(*self.span(start, chunk))
        return Piece(self.method, chunk, None, turns, self._expected)

    def linked(self, result: Separation) -> Separation:
        """Unless turns were given, it has the fields of a clip's, with the turns of its tracks."""
        method = self.method
        result = result if self._mics is None else at_fixed_mics(result, self._mics, method)
        if (noise := result.noise) is None:
            return result
        finish = partial(with_some_noise, decibels=self._limit)
        if method.n_sources == "auto" and not self._given:
            images, mixture = result.images[None], (result.images.sum(0) + noise)[None]
            activity = vad.of_signals(images, method.sample_rate, method.config, mixture)
            result = replace(result, activity=activity[0])
        elif not self._given:
            result = replace(result, counts=None, activity=None)
            if not (method.denoises or self._limit is not None or method.keep == "speech"):
                finish = partial(method.without_denoising, noise=noise[None])
        return finish(result.map(lambda x: x.unsqueeze(0))).map(lambda x: x.squeeze(0))


class _TalkerProbability(Stage):
    """Makes `speech` the probability that a source both exists and is a talker."""

    def forward(self, state: State) -> State:
        if state.speech is None or state.presence is None:
            return state
        return replace(state, speech=state.speech * state.presence)


@lru_cache(4)  # so that the blocks of all recordings have one method, and can share its calls
def _for_blocks(method: Auto, device: torch.device) -> Auto:
    config = replace(method.config, usual_sources=min(method.config.usual_sources, BLOCK_SOURCES))
    stages = *method.networks.first_half(), _TalkerProbability()
    changes = {"n_sources": "auto", "dereverb": False, "ref_mic": 0, "config": config}
    changes["denoise_limit"] = None
    return method.varied(
        device, stages=stages, keep=method.keep.replace("speech", "auto"), **changes
    )


@lru_cache(4)
def _for_chunks(method: Auto, device: torch.device, ref_mic: Rule) -> Auto:
    stages = method.networks.second_half() if method.stages is None else method.stages
    return method.varied(device, stages=stages, ref_mic=ref_mic, denoise_limit=None)
