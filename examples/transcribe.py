"""From a recording of a conversation to a transcript by speaker, with Whisper.

python examples/transcribe.py meeting.wav [--turns meeting.rttm] [--seglst transcript.json]

It needs the `asr` extra, and downloads the model.
"""

import argparse
import json
from bisect import bisect
from pathlib import Path

import torch
from transformers import pipeline

import torchsep

RATE = 16000  # Whisper's
CALL_SECONDS, GAP_SECONDS = 28, 0.4


def pieces(track, turns):
    """Each turn's start and audio, with a pause after it. Long turns come in parts."""
    most = round((CALL_SECONDS - GAP_SECONDS) * RATE)
    for turn in turns:
        said = track[max(0, round(turn.start * RATE)) : round((turn.end + 0.05) * RATE)]
        for index, part in enumerate(said.split(most)):
            pause = part.new_zeros(round(GAP_SECONDS * RATE))
            yield turn.start + index * most / RATE, torch.cat([part, pause])


def packed(parts):
    """Whisper costs as much for 3 s as for 30, and invents words in silence: so fill its calls."""
    call = []
    for start, audio in parts:
        if sum(len(x) for _, x in call) + len(audio) > CALL_SECONDS * RATE:
            yield call
            call = []
        call.append((start, audio))
    if call:
        yield call


def transcribe(recognise, track, turns):
    """(start, end, text) for each of one speaker's turns."""
    for call in packed(pieces(track, turns)):
        starts, parts = zip(*call, strict=True)
        audio, words = torch.cat(parts), [[] for _ in parts]
        ends = (torch.tensor([len(x) for x in parts]).cumsum(0) / RATE).tolist()
        audio = 0.5 * audio / audio.abs().max().clamp_min(1e-9)
        for word in recognise(audio.numpy(), return_timestamps="word")["chunks"]:
            first, last = word["timestamp"]
            words[bisect(ends[:-1], (first + (last or first)) / 2)].append(word["text"])
        for start, part, said in zip(starts, parts, words, strict=True):
            if said:
                yield start, start + len(part) / RATE - GAP_SECONDS, "".join(said).strip()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording")
    parser.add_argument("--turns", help="an RTTM file; by default the speakers are found")
    parser.add_argument("--seglst", type=Path, help="also write this JSON file, for MeetEval")
    parser.add_argument("--model", default="openai/whisper-base")
    args = parser.parse_args()

    mixture, rate = torchsep.load(args.recording)
    turns = torchsep.load_turns(args.turns) if args.turns else None
    out = torchsep.separate_in_chunks(
        mixture, sample_rate=rate, n_sources="auto", turns=turns, dereverb=True
    )
    if turns is None:
        names = [f"speaker{n + 1}" for n in range(int(out.counts))]
        turns = torchsep.Turns.from_activity(out.activity[: len(names)], names)

    recognise, lines = pipeline("automatic-speech-recognition", args.model), []
    for name, track in zip(turns.speakers, out.sources, strict=False):
        own = [turn for turn in turns if turn.speaker == name]
        heard = transcribe(recognise, torchsep.resample(track, rate, RATE), own)
        lines += [(start, end, name, text) for start, end, text in heard]
    for start, _, name, text in sorted(lines):
        print(f"{int(start // 60):02d}:{start % 60:04.1f} {name}: {text}")
    if args.seglst:
        keys, session = ("start_time", "end_time", "speaker", "words"), Path(args.recording).stem
        rows = [{"session_id": session} | dict(zip(keys, x, strict=True)) for x in sorted(lines)]
        args.seglst.write_text(json.dumps(rows, indent=1))


if __name__ == "__main__":
    main()
