"""The entries of a JSON, JSON Lines or YAML manifest, as plain data."""

import json
import re
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from torchsep.errors import InputError
from torchsep.files.text import read_text

MAX_BYTES = 1 << 30
# The YAML parser is slow, and holds the whole document in memory.
MAX_YAML_BYTES = 64 << 20

# Only aliases of aliases can give more than this many values for each character.
_MAX_EXPANSION = 20


def read_entries(path: Path) -> Iterator[Any]:
    """Each entry in turn. Nothing but lists, mappings, text and numbers is ever constructed."""
    is_yaml = path.name.lower().removesuffix(".gz").endswith((".yaml", ".yml"))
    text = read_text(path, MAX_YAML_BYTES if is_yaml else MAX_BYTES, lambda text: 0)
    return (_from_yaml if is_yaml else _from_json)(text, path)


def _from_json(text: str, path: Path) -> Iterator[Any]:
    decoder, starts, end = json.JSONDecoder(), re.compile(r"[^\s\[\],\ufeff\0]"), 0
    for number in count(1):
        if not (found := starts.search(text, end)):
            return
        try:
            fields, end = decoder.raw_decode(text, found.start())
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}, entry {number} is not Lhotse's: {error}") from None
        yield fields


def _from_yaml(text: str, path: Path) -> Iterator[Any]:
    try:
        # The loader in C crashes on deep nesting, where this one raises an error.
        documents = list(yaml.safe_load_all(text.replace("\ufeff", "")))
        if _size(documents, {}) > _MAX_EXPANSION * len(text) + 1:
            raise ValueError("its aliases expand too far")
        # Lhotse consumes what it parses, so entries must not share the values of aliases.
        documents = json.loads(json.dumps(documents, default=str))
    except (yaml.YAMLError, ValueError, TypeError, RecursionError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"{path} is not a YAML manifest of Lhotse's: {reason}") from None
    for document in filter(None, documents):
        yield from document if isinstance(document, list) else [document]


def _size(value: Any, known: dict[int, int]) -> int:
    if not isinstance(value, list | dict):
        return 1 + len(value) // 10 if isinstance(value, str) else 1
    if id(value) not in known:
        parts = value.values() if isinstance(value, dict) else value
        known[id(value)] = 1 + sum(_size(part, known) for part in parts)
    return known[id(value)]
