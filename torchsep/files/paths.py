"""Checking paths, and writing files so that none is ever seen half-written or has two writers."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from torchsep.errors import InputError

PathLike = str | os.PathLike[str]
Paths = PathLike | Sequence[PathLike]

AUDIO_SUFFIXES = frozenset({
    ".wav", ".wave", ".bwf", ".rf64", ".w64", ".flac", ".ogg", ".oga", ".ogv", ".opus", ".mp3",
    ".mp2", ".aif", ".aiff", ".aifc", ".au", ".caf", ".m4a", ".m4b", ".m4v", ".mp4", ".mov", ".3gp",
    ".3g2", ".aac", ".webm", ".weba", ".mkv", ".mka", ".avi", ".wma", ".wmv", ".amr", ".ac3",
    ".eac3", ".wv", ".sph", ".mts", ".m2ts", ".ts", ".flv", ".mpg",
})  # fmt: skip
FILTER_SUFFIXES = frozenset({".npz", ".npy", ".mat", ".sofa"})


def is_lhotse_manifest(path: Path) -> bool:
    """Whether its name ends in .jsonl, .json, .yaml or .yml, with or without .gz."""
    return path.name.lower().removesuffix(".gz").endswith((".jsonl", ".json", ".yaml", ".yml"))


def existing_files(name: str, paths: Paths) -> list[Path]:
    """One or more paths, each checked to be a file."""
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    files = [Path(path).expanduser() for path in given]
    if not files:
        raise InputError(f"{name}: no file was given")
    for file in files:
        if re.match(r"[a-zA-Z][\w+.-]+:/", str(file)) and not file.exists():
            raise InputError(f"{name}: {file} is a URL; download it, as only local files are read")
        if not file.is_file():
            fault = "is a folder, not a file" if file.is_dir() else "does not exist"
            fault = "is not a regular file" if file.exists() and not file.is_dir() else fault
            raise InputError(f"{name}: {file} {fault}; check the path")
    return files


def guard_outputs(outputs: Iterable[Path], inputs: Sequence[Path], overwrite: bool) -> None:
    """Refuse to replace an input at all, and anything else without `overwrite`."""
    present = [path for path in outputs if path.exists()]
    for path in present:
        if any(source.exists() and path.samefile(source) for source in inputs):
            raise InputError(f"{path} is an input and would be overwritten; choose another --out")
    if present and not overwrite:
        raise InputError(f"{present[0]} already exists; pass --overwrite, or choose another --out")


def make_folder(folder: Path) -> None:
    """Create a folder for output."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(
            f"cannot make the folder {folder} ({error.strerror}); choose another --out"
        ) from None


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which replaces it if the block succeeds."""
    make_folder(path.parent)
    scratch = path.with_name(f".{path.name}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Hold the lock on a file; gives false if another process has it.

    Where the file system has no locks, as Lustre and NFS may not, it goes on without one. A marker
    file in its place would survive a killed job, and block the job that is to finish the work.
    """
    lock, free = FileLock(path, blocking=False, fallback_to_soft=False), True
    try:
        lock.acquire()
    except OSError as error:
        free = not isinstance(error, Timeout)
    try:
        yield free
    finally:
        lock.release()
