"""Hydra configurations from conf/, which a wheel carries inside the package."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from hydra import compose, initialize_config_dir
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from torchsep.errors import InputError

T = TypeVar("T")

_PACKAGE = Path(__file__).resolve().parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


@contextmanager
def config_errors() -> Iterator[None]:
    """Turn Hydra's complaints into one line each."""
    try:
        yield
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} is not set; pass {error.full_key}=...") from None
    except (HydraException, OmegaConfBaseException) as error:
        if unset := re.search(r"Environment variable '(\w+)' not found", str(error)):
            raise InputError(
                f"this needs real audio; set {unset[1]} to its folder (see docs/benchmarks.md), or "
                "pass corpus=folder corpus.root=DIR"
            ) from None
        lines = [line.strip() for line in str(error).splitlines() if line.strip()]
        cause = "; ".join(line for line in lines[:8] if "http" not in line) or error.__cause__
        raise InputError(f"bad configuration: {cause}") from None


def as_object(config: DictConfig, schema: type[T]) -> T:
    """`config` as the dataclass `schema`, with its keys and types checked."""
    with config_errors():
        checked = OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(schema), config))
    assert isinstance(checked, schema)
    return checked


def key_of(override: str) -> str:
    """The key that an override sets."""
    return override.partition("=")[0].lstrip("+~")


def quoted(text: str) -> str:
    """`text` as a value that neither Hydra's grammar nor an interpolation will look into."""
    return QuotedString(text.replace("${", r"\${"), Quote.single).with_quotes()


def quote_paths(overrides: Sequence[str], keys: Sequence[str]) -> list[str]:
    """Take the values of `keys` as paths. A comma sweeps only between paths that all exist."""

    def protect(override: str) -> str:
        key, _, value = override.partition("=")
        if key not in keys or value in ("", "null") or value.startswith(("'", '"', "${")):
            return override
        parts = value.split(",")
        several = not os.path.exists(value) and all(map(os.path.exists, {*parts} - {"null"}))  # noqa: PTH110
        values = (x if x == "null" else quoted(x) for x in (parts if several else [value]))
        return f"{key}={','.join(values)}"

    return [protect(override) for override in overrides]


def compose_config(name: str, overrides: Sequence[str]) -> DictConfig:
    """conf/`name`/config.yaml with overrides. In its own folder, no key is taken for a group."""
    with config_errors(), initialize_config_dir(str(CONF / name), version_base="1.3"):
        return compose("config", list(overrides))
