"""Word errors by Whisper. The references are model-labelled: its reading of the dry voices."""

import re
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import meeteval
import numpy as np

RATE, MODEL = 16000, "openai/whisper-base"
_CALL_SECONDS, _GAP_SECONDS = 28, 0.3


@cache
def _whisper() -> tuple[Any, Any]:
    from transformers import WhisperForConditionalGeneration, WhisperProcessor, logging

    logging.set_verbosity_error()
    logging.disable_progress_bar()
    return tuple(
        x.from_pretrained(MODEL) for x in (WhisperProcessor, WhisperForConditionalGeneration)
    )


def read(track: np.ndarray, spans: Iterable[tuple[float, float]]) -> str:
    """The words in those seconds of a track, packed, as Whisper invents some in silence."""
    calls, gap = [np.zeros(0, np.float32)], np.zeros(round(_GAP_SECONDS * RATE), np.float32)
    parts = ((at, min(end, at + 25)) for start, end in spans for at in np.arange(start, end, 25))
    for start, end in parts:
        said = np.concatenate([track[round(start * RATE) : round(end * RATE)], gap])
        if len(calls[-1]) + len(said) > _CALL_SECONDS * RATE:
            calls.append(said[:0])
        calls[-1] = np.concatenate([calls[-1], said])
    processor, model = _whisper()
    loud = [0.5 * x / (np.abs(x).max() + 1e-9) for x in calls if len(x)]
    if not loud:
        return ""
    features = processor(loud, sampling_rate=RATE, return_tensors="pt").input_features
    tokens = model.generate(
        features, language="en", max_new_tokens=10 + 5 * max(map(len, loud)) // RATE
    )
    text = " ".join(processor.batch_decode(tokens, skip_special_tokens=True))
    return " ".join(re.findall(r"[\w']+", text.lower()))


def cpwer(said: Sequence[str], heard: Sequence[str]) -> tuple[int, int]:
    """The errors and the words, by MeetEval. Missed speakers and spare tracks count in full."""
    result = meeteval.wer.cp_word_error_rate(*(dict(enumerate(x)) for x in (said, heard or [""])))
    return result.errors, result.length
