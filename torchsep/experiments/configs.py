"""Hydra configurations from conf/, which a wheel carries inside the package."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from hydra import compose, initialize_config_dir
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from torchsep.errors import InputError

T = TypeVar("T")

_PACKAGE = Path(__file__).resolve().parent.parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


@contextmanager
def config_errors() -> Iterator[None]:
    """Turn Hydra's complaints into one line each."""
    try:
        yield
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} is not set; pass {error.full_key}=...") from None
    except (HydraException, OmegaConfBaseException) as error:
        lines = [line.strip() for line in str(error).splitlines() if line.strip()]
        cause = "; ".join(line for line in lines[:8] if "http" not in line) or error.__cause__
        raise InputError(f"bad configuration: {cause}") from None


def as_object(config: DictConfig, schema: type[T]) -> T:
    """`config` as the dataclass `schema`, with its keys and types checked."""
    with config_errors():
        checked = OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(schema), config))
    assert isinstance(checked, schema)
    return checked


def compose_config(name: str, overrides: Sequence[str]) -> DictConfig:
    """conf/`name`.yaml with Hydra overrides applied."""
    with config_errors(), initialize_config_dir(str(CONF), version_base="1.3"):
        return compose(name, list(overrides))
