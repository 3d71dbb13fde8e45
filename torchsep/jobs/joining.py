"""Cutting a recording into overlapping chunks, and joining their results."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsep.frontend.lazy_audio import LazyAudio
from torchsep.frontend.roles import Role
from torchsep.frontend.turns import STEPS_A_SECOND, Turn, Turns, speaker_names, step_count
from torchsep.identity.selection import Choice
from torchsep.methods.pieces import Chunking
from torchsep.methods.result import Separation


def chunks_of(recording: LazyAudio, plan: Chunking) -> Iterator[tuple[int, Tensor]]:
    """Each chunk, (mic, time), and the sample at which it starts."""
    with recording.open() as read:
        chunk = read(plan.overlap)
        for index in range(plan.count(recording.length)):
            chunk = torch.cat([chunk[:, chunk.shape[-1] - plan.overlap :], read(plan.hop)], -1)
            yield index * plan.hop, chunk


def joined(
    results: Iterator[Separation], recording: LazyAudio, plan: Chunking
) -> Iterator[Separation]:
    """Fade the result of each chunk into that of the next."""
    hop, count = plan.hop, plan.count(recording.length)
    tails: dict[str, Tensor] = {}
    for index in range(count):
        result = next(results)
        first = plan.lead if index else 0
        stop = result.sources.shape[-1] - (plan.fade + plan.trail) * (index + 1 < count)
        kept: dict[str, Any] = {}
        for name in ("sources", "images", "noise"):
            if (signal := getattr(result, name)) is None:
                continue
            kept[name] = signal[..., first:stop]
            if name in tails:
                ramp = torch.linspace(0, math.pi / 2, plan.fade).sin().square().to(signal)
                kept[name] = kept[name].clone()
                start = kept[name][..., : plan.fade]
                start.copy_(torch.lerp(tails[name], start, ramp))
            tails[name] = signal[..., stop : stop + plan.fade].clone()
        if result.activity is not None:
            a, b = (step_count(index * hop + x, recording.rate) for x in (first, stop))
            skipped = round(index * hop * STEPS_A_SECOND / recording.rate)
            steps = torch.arange(a - skipped, b - skipped, device=result.activity.device)
            kept["activity"] = result.activity[:, steps.clamp_max(result.activity.shape[1] - 1)]
        yield replace(result, **kept)
        del result, kept, signal


class Findings:
    """The directions and turns of the first `count` sources; `given` turns name them."""

    def __init__(self, first: Separation, count: int, given: Turns | None) -> None:
        self._first, self._count = first, count
        self._speakers = tuple(speaker_names(count)) if given is None else given.speakers
        self._tdoas: list[Tensor] = []
        self._spans: dict[str, list[list[int]]] = {speaker: [] for speaker in self._speakers}
        self._steps = 0
        self._speech: Tensor | float = 0.0
        self._energy: Tensor | float = 1e-30
        #: Those of the first block, and then any others that ran on a later one.
        self.stages = first.stages
        #: Each source's microphone, in the last block in which it sounded.
        self.ref_mics = first.ref_mics

    def add(self, block: Separation) -> None:
        """Take in the next block."""
        if block.tdoas is not None:
            self._tdoas.append(block.tdoas[: self._count].clone())
        if self.stages is not None:
            self.stages = self.stages + [x for x in block.stages or () if x not in self.stages]
        if self.ref_mics is not None and block.ref_mics is not None:
            self.ref_mics = torch.where(block.sources.any(-1), block.ref_mics, self.ref_mics)
        if block.speech is not None:
            energy = block.sources[: self._count].cpu().double().square().sum(-1)
            self._speech = self._speech + energy * block.speech[: self._count].cpu()
            self._energy = self._energy + energy
        if block.activity is None:
            return
        for speaker, *times in Turns.from_activity(block.activity[: self._count], self._speakers):
            start, end = (self._steps + round(time * STEPS_A_SECOND) for time in times)
            spans = self._spans[speaker]
            spans.append([spans.pop()[0] if spans and spans[-1][1] == start else start, end])
        self._steps += block.activity.shape[-1]

    @property
    def tdoas(self) -> Tensor | None:
        """The median of each block's (source, mic) TDOAs, where the source was heard."""
        if not self._tdoas:
            return None
        # On CUDA, a median with indices is not deterministic.
        return torch.stack(self._tdoas).cpu().nanmedian(0).values.to(self._tdoas[0].device)

    @property
    def speech(self) -> Tensor | None:
        """How surely each source is a voice, over the blocks in which it sounds."""
        if self._first.speech is None:
            return None
        return torch.as_tensor(self._speech / self._energy).to(self._first.speech)

    @property
    def turns(self) -> Turns | None:
        """Who spoke when so far, if the method says."""
        if self._first.activity is None:
            return None
        rows = (
            Turn(speaker, start / STEPS_A_SECOND, end / STEPS_A_SECOND)
            for speaker, spans in self._spans.items()
            for start, end in spans
        )
        return Turns(Turns.of(rows).turns, self._speakers)

    def labels(self, choice: Choice) -> dict[str, str]:
        """What each speaker who is kept is called now, by what they were called."""
        people, numbered = {*choice.names, *choice.absent}, speaker_names(self._count)
        return {
            old: choice.names[row] or (numbered[row] if old in people else old)
            for row in choice.rows
            for old in [self._speakers[row]]
        }

    def fields(self, choice: Choice) -> dict[str, Any]:
        """For result.json, which cannot hold NaN."""
        first, fields = self._first, dict[str, Any]()
        found = {"pans": first.pans, "delays": first.delays, "ref_mics": self.ref_mics}
        found |= {"speech": self.speech, "tdoas": self.tdoas, "azimuths": choice.azimuths}
        for name, values in found.items():
            if values is not None:
                fields[name] = _plain(values[choice.rows].tolist(), 3 if name == "speech" else 9)
        if first.roles is not None:
            fields["roles"] = [Role(x).name.lower() for x in first.roles.tolist()]
        if self.stages is not None:
            fields["stages"] = self.stages
        if choice.absent or any(choice.names):
            fields["absent"] = choice.absent
        if first.activity is not None or "absent" in fields:
            fields["speakers"] = list(self.labels(choice).values())
        return fields


def _plain(value: Any, digits: int) -> Any:
    if isinstance(value, list):
        return [_plain(x, digits) for x in value]
    return None if math.isnan(value) else round(value, digits)


def whole(blocks: Sequence[Separation], guide: Turns | None) -> Separation:
    """One result from its consecutive blocks."""
    signals: dict[str, Any] = {
        name: torch.cat([getattr(block, name) for block in blocks], -1)
        for name in ("sources", "images", "noise", "activity")
        if getattr(blocks[0], name) is not None
    }
    findings = Findings(blocks[0], len(blocks[0].sources), guide)
    for block in blocks:
        findings.add(block)
    names = "tdoas", "speech", "stages", "ref_mics"
    found: dict[str, Any] = {name: getattr(findings, name) for name in names}
    return replace(
        blocks[0], **signals, **found, directions=None if blocks[1:] else blocks[0].directions
    )
