"""Test sets: mixtures with their references, in the layouts in which corpora are generated."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep import errors
from torchsep.errors import InputError
from torchsep.files.audio import files_below, load
from torchsep.files.manifest import Row, name_of, read_manifest
from torchsep.files.paths import AUDIO_SUFFIXES, existing_files

STEMS = "vocals", "drums", "bass", "other"

_MIXTURES = re.compile(r"mix(?P<kind>_clean|_both|_single)?(?P<room>_anechoic|_reverb)?")
# Parts that leave less than this share of a mixture's energy are all of its parts.
_ROUNDING = 1e-4


class Example(NamedTuple):
    """A (mic, time) mixture, its (source, mic or 1, time) references, and their rate."""

    mixture: Tensor
    references: Tensor
    rate: int


def read_dataset(path: Path, dry: bool = False) -> list[Row]:
    """The items of a test set, each with a name. Their audio is read by `load_example`.

    With `dry`, the references are anechoic if the set has both kinds.
    """
    if not path.is_dir():
        rows = read_manifest(existing_files("dataset", path)[0])
        if not any(row.references or row.fault for row in rows):
            raise InputError(f"{path} has no references; list them in a column of that name")
        return _named_apart([replace(row, name=name_of(row, path.parent)) for row in rows])
    if (found := in_folder(path, dry)) is None:
        raise InputError(
            f"{path} is no test set: it has neither mix/ beside s1/, nor folders that hold "
            "mixture.wav and its stems; give the folder of one split, such as wav8k/min/test"
        )
    return found


def in_folder(root: Path, dry: bool = False) -> list[Row] | None:
    """`read_dataset` of a folder, or None if it is not laid out as a test set."""
    inside = sorted(x for x in root.glob("[!.]*") if x.is_dir())
    kinds = [root] if _holds_mixtures(root) else list(filter(_holds_mixtures, inside))
    if len(kinds) > 1:
        raise InputError(
            f"{root} has several kinds of mixture; give the folder of one: "
            + ", ".join(map(str, kinds))
        )
    if kinds:
        return _beside_sources(kinds[0], dry)
    tracks = [x for x in (root, *inside) if (x / "mixture.wav").is_file()]
    if not any(map(_holds_stems, tracks)):
        return None
    return [
        Row(0, (x / "mixture.wav",), (), None, x.absolute().name, references=_stems(x))
        for x in tracks
    ]


def refuse_mixtures(paths: Sequence[Path], option: str, instead: str) -> None:
    """Files that are to be mixed must not be the mixtures of a test set."""
    for folder in dict.fromkeys(path.parent for path in paths if path.name == "mixture.wav"):
        if _holds_stems(folder):
            raise InputError(_not_sources(folder.parent, option, instead))
    for folder in filter(_holds_mixtures, dict.fromkeys(path.parent for path in paths)):
        raise InputError(_not_sources(folder, option, instead))


def _not_sources(folder: Path, option: str, instead: str) -> str:
    return (
        f"{option} is for single sources, which are then mixed in simulated rooms, but {folder} "
        f"holds the mixtures of a test set; pass {instead}={folder}"
    )


def _holds_mixtures(folder: Path) -> bool:
    named = _MIXTURES.fullmatch((folder := folder.absolute()).name)
    return bool(named and (folder.parent / f"s1{named['room'] or ''}").is_dir())


def _stems(track: Path) -> tuple[Path, ...]:
    return tuple(track / f"{stem}.wav" for stem in STEMS)


def _holds_stems(track: Path) -> bool:
    return sum(x.is_file() for x in _stems(track)) > 1


def _beside_sources(folder: Path, dry: bool) -> list[Row]:
    """As WSJ0-2mix, WHAM!, WHAMR! and LibriMix have them: one name in mix/, s1/, s2/ and so on."""
    named, split = _MIXTURES.fullmatch(folder.absolute().name), folder.absolute().parent
    assert named is not None
    room = "_anechoic" if dry and (split / "s1_anechoic").is_dir() else named["room"] or ""
    sources = [split / f"s1{room}"]
    while named["kind"] != "_single" and (more := split / f"s{len(sources) + 1}{room}").is_dir():
        sources.append(more)
    rows = []
    for path in files_below(folder):
        if path.suffix.lower() not in AUDIO_SUFFIXES:
            continue
        name = path.relative_to(folder)
        references = [source / name for source in sources]
        fewer = [x for x in references if x.exists()]
        noise = [split / "noise" / name] * (named["kind"] == "_both")
        if 0 < len(fewer) < len(references) and _add_up(path, [*fewer, *noise]):
            references = fewer
        given = 0, (path,), (), None, name.with_suffix("").as_posix()
        rows.append(Row(*given, references=tuple(references)))
    if not rows:
        raise InputError(f"{folder} holds no audio files; check the path")
    return _named_apart(rows)


def _add_up(mixture: Path, parts: Sequence[Path]) -> bool:
    """It tells an item that has fewer sources than others from one whose reference is lost."""
    with suppress(InputError), errors.collecting():
        whole, images, _ = load_example(Row(0, (mixture,), (), None, "", references=(*parts,)))
        return bool(
            (whole[0] - images[:, 0].sum(0)).square().sum() < _ROUNDING * whole[0] @ whole[0]
        )
    return False


def _named_apart(rows: list[Row]) -> list[Row]:
    """Results are found by name, so a second item of one name fails."""
    first: dict[str, Row] = {}
    for row in rows:
        first.setdefault(row.name, row)
    return [
        x if first[x.name] is x else replace(x, fault=x.fault or "another item has this name")
        for x in rows
    ]


def check_example(row: Row) -> None:
    """What can be refused without reading audio."""
    if row.fault or not row.references:
        raise InputError(row.fault or "it has no references")
    existing_files("mixture", row.mixture)
    existing_files("reference", row.references)


def load_example(row: Row) -> Example:
    """An item's audio, at the row's channels."""
    check_example(row)
    (mixture, rate), references = load(row.mixture), []
    for path in row.references:
        image, own_rate = load(path)
        if (own_rate, image.shape[1]) != (rate, mixture.shape[1]):
            raise InputError(
                f"{path} has {image.shape[1]:,} samples at {own_rate} Hz, but its mixture has "
                f"{mixture.shape[1]:,} at {rate} Hz; they must have one rate and length"
            )
        if len(image) not in (1, len(mixture), len(row.channels or ())):
            raise InputError(
                f"{path} has {len(image)} channels; it must have one, or the {len(mixture)} of "
                "its mixture"
            )
        references.append(image)
    if row.channels:
        if max(row.channels) >= len(mixture):
            raise InputError(f"{row.mixture[0]} has no channel {max(row.channels)}")
        references = [x[[*row.channels]] if len(x) == len(mixture) else x for x in references]
        mixture = mixture[[*row.channels]]
    images = torch.stack([x[: min(map(len, references))] for x in references])
    if not (mixture.isfinite().all() and images.isfinite().all()):
        raise InputError(f"{row.mixture[0]} or one of its references holds NaN or infinity")
    return Example(mixture, images, rate)
