"""Fields that `Config` once had. Released programs may still set and read them, with a warning."""

import warnings
from functools import wraps
from typing import Any, TypeVar

from torchsep.errors import InputError

T = TypeVar("T", bound=type)

#: Each one's last default.
RETIRED = {
    "sustained": 0.21, "most_overlap": 1.45, "noisy": 0.003, "tdoa_margin": 0.001,
    "tdoa_margin_for_two": -0.025, "same_source": 0.2, "surely_same_source": 0.5,
    "place_weight": 0.7, "least_activity": 0.28, "blend_gap": 0.48, "loud": 40.0,
    "least_loud": 0.02, "voice_share": 0.27, "mixed_voice_share": 0.16, "sure_voice_share": 0.42,
    "maybe_noise": 0.012, "maybe_loud_noise": 0.05, "loud_noise": 0.035, "chosen_voice_share": 0.75,
    "least_voice": 0.008, "same_sound": 0.42, "same_sound_leak": 0.33, "least_noise": 0.04,
    "most_noises": 2, "speech_error": 0.02, "sung": 0.24, "sung_voice_share": 0.5, "walking": 0.045,
    "swaying": 0.88, "least_walk": 4.0, "maybe_active": 0.05, "surely_active": 0.22, "blend": 0.6,
    "speaking_place": 0.5, "maybe_speaking": 0.05, "surely_speaking": 0.17, "longest_breath": 0.5,
    "least_alone": 0.8, "faintest_source": 0.003, "surely_same_voice": 0.9, "other_voice": 0.4,
    "own_mic_db": 5.0, "prior_seconds": 4.0, "spare_sensor_noise": 0.0001, "restart_margin": 0.03,
    "most_palm_mics": 8, "most_learned_samples": 3500000.0, "network_error": 0.004,
    "noise_bias": 3.3,
}  # fmt: skip


def _warn(name: str) -> None:
    warnings.warn(f"config.{name} no longer has any effect; remove it", DeprecationWarning, 3)


class _Field:
    """Reads as the value that was given, or as the last default."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, config: object, _: type) -> float:
        _warn(self._name)
        return RETIRED[self._name]


def accepts_retired_fields(cls: T) -> T:
    """Let a frozen dataclass take them as keyword arguments."""
    construct = cls.__init__  # type: ignore[misc]

    @wraps(construct)
    def init(self: object, **values: Any) -> None:
        construct(self, **{name: x for name, x in values.items() if name not in RETIRED})
        for name in sorted(values.keys() & RETIRED.keys()):
            _warn(name)
            try:  # kept, since a finished job is recognised by the values that it was given
                vars(self)[name] = type(RETIRED[name])(values[name])
            except (TypeError, ValueError):
                raise InputError(f"{name} is {values[name]!r}: should be a number") from None

    cls.__init__ = init  # type: ignore[misc]
    for name in RETIRED:
        setattr(cls, name, _Field(name))
    return cls
