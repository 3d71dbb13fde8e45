"""A folder of audio, read an excerpt at a time."""

import re
from collections import defaultdict
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
import soundfile
import soxr
from numpy.random import Generator

from torchsep.errors import InputError
from torchsep.files.audio import find_audio

# Excerpts are read from anywhere in a file, which libsndfile can do for these.
_SEEKABLE = (
    ".wav", ".wave", ".rf64", ".w64", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff",
    ".aifc",
)  # fmt: skip


@dataclass(frozen=True)
class Corpus:
    """Audio files, grouped by speaker."""

    speakers: dict[str, list[Path]]

    @classmethod
    def scan(cls, root: Path, pattern: str = "*") -> "Corpus":
        """Find the audio below `root` whose relative path matches `pattern`.

        The speaker is the first field of a LibriSpeech name such as `19-198-0001`, or else the
        file's folder, or where there are no folders to tell by, its name.
        """
        speakers = defaultdict(list)
        found = find_audio(root, _SEEKABLE)
        paths = [path for path in found if fnmatch(path.relative_to(root).as_posix(), pattern)]
        if not paths:
            raise InputError(f"no audio file below {root} matches {pattern!r}; check the corpus")
        flat = len({path.parent for path in paths}) == 1
        for path in paths:
            numbered = re.fullmatch(r"(\d+)-\d+-\d+", path.stem)
            own = path.stem if flat or path.parent == root else str(path.parent.relative_to(root))
            speakers[numbered[1] if numbered else own].append(path)
        return cls(dict(speakers))

    @property
    def files(self) -> list[Path]:
        """Those of all speakers."""
        return [path for paths in self.speakers.values() for path in paths]

    def split(self, share: float) -> tuple["Corpus", "Corpus"]:
        """Two corpora with no speaker in common; the second has about `share` of them."""
        names = sorted(self.speakers)
        if len(names) < 2:
            raise InputError(
                "the corpus has one speaker, and validation needs another; put each speaker's "
                "files in a folder of their own"
            )
        np.random.default_rng(1).shuffle(names)
        held = min(max(1, round(share * len(names))), len(names) - 1)
        kept, aside = ({n: self.speakers[n] for n in part} for part in (names[held:], names[:held]))
        return Corpus(kept), Corpus(aside)

    def excerpts(
        self, count: int, length: int, rate: int, rng: Generator, speed_range: float = 0
    ) -> np.ndarray:
        """Mono excerpts by different speakers, while they last: (count, length).

        Each is scaled by the power of a longer stretch around it, so pauses stay quiet, and is
        played up to `speed_range` (a share) faster or slower.
        """
        names = rng.choice(sorted(self.speakers), count, replace=count > len(self.speakers))
        paths = [self.speakers[n][rng.integers(len(self.speakers[n]))] for n in names]
        speeds = np.exp(rng.uniform(-speed_range, speed_range, count))
        return np.stack(
            [
                _excerpt(path, length, rate / speed, rng)
                for path, speed in zip(paths, speeds, strict=True)
            ]
        )


def _excerpt(path: Path, length: int, rate: float, rng: Generator) -> np.ndarray:
    try:
        with soundfile.SoundFile(path) as file:
            wanted = 256 * int(np.ceil(max(length / rate + 0.1, 4) * file.samplerate / 256))
            file.seek(int(rng.integers(max(1, file.frames - wanted))))
            audio = file.read(wanted, "float32", always_2d=True).mean(1)
            resampled = 256 * int(np.ceil(wanted * rate / file.samplerate / 256))
    except soundfile.SoundFileError as error:
        raise InputError(f"cannot read {path} ({error}); remove it from the corpus") from None
    audio = np.resize(soxr.resample(np.resize(audio, wanted), wanted, resampled), resampled)
    start = rng.integers(resampled - length + 1)
    return np.asarray(audio[start : start + length] / max(audio.std(), 1e-9), np.float32)
