"""The options of `auto`. Its stages and their sizes are in `pipeline/model.py`."""

from dataclasses import dataclass
from typing import Annotated, Any

from torchsep.options import about, options_of


def _number(unit: str, meaning: str, **limits: Any) -> Any:
    return about(f"{meaning} [{unit}]", **(limits or {"ge": 0}))


def _share(unit: str, meaning: str) -> Any:
    return _number(unit, meaning, ge=0, le=1)


def _seconds(meaning: str) -> Any:
    return _number("s", meaning, ge=0, le=60)


@dataclass(frozen=True, kw_only=True)
class Config:
    """The further options of `auto`. Each default was chosen on tuning scenes.

    Set one with `config={"name": value}`, `--set config.name=value`, or in a sweep
    `method.config.name=value`. `torchsep methods auto` lists them.
    """

    # The kind of recording, and its channels.
    panned_phase: Annotated[
        float,
        _share(
            "of the spread in level",
            "Stereo is a panned mix if its phase differences are smaller than this.",
        ),
    ] = 0.04
    call_leak_db: Annotated[
        float, _number("dB", "Channels with crosstalk this far down are the parties to a call.")
    ] = 25.0
    uneven_gain_db: Annotated[
        float, _number("dB", "Channels whose levels differ by more are brought to one level.")
    ] = 4.0
    far_mic_db: Annotated[
        float,
        _number("dB", "A source that is this much clearer at another microphone is taken there."),
    ] = 12.0
    far_pan_db: Annotated[
        float, _number("dB", "The same margin, for a source in a panned mix.")
    ] = 22.0

    # The model.
    wpe_iter: Annotated[
        int,
        _number(
            "iterations",
            "Iterations of WPE before clustering, since reverberation blurs TDOAs.",
            ge=0,
            le=64,
        ),
    ] = 1
    spare_classes: Annotated[
        int,
        _number(
            "classes",
            "The cACGMM has this many more classes than sources are asked for.",
            ge=0,
            le=64,
        ),
    ] = 3
    noise_gate: Annotated[
        float,
        _number(
            "times the noise floor",
            "Bins above this level are kept out of the class of diffuse noise.",
            gt=0,
        ),
    ] = 8.0
    most_channels: Annotated[
        int,
        _number(
            "channels",
            "A spatial model works on at most this many principal components.",
            ge=2,
            le=64,
        ),
    ] = 6
    sensor_noise: Annotated[
        float,
        _share("of the mixture's power", "White noise that regularises the spatial covariances."),
    ] = 1e-4

    # Counting.
    least_presence: Annotated[
        float, _share("probability", "A source counts as found where its presence exceeds this.")
    ] = 0.5
    usual_sources: Annotated[
        int,
        _number(
            "sources", "The largest number of sources that is counted in one clip.", ge=2, le=16
        ),
    ] = 8
    most_sources: Annotated[
        int,
        _number(
            "sources",
            "The largest number of sources that is counted in any recording.",
            ge=2,
            le=16,
        ),
    ] = 16

    # Turns.
    longest_pause: Annotated[
        float, _seconds("VAD: a pause shorter than this does not end a turn.")
    ] = 0.6
    turn_error: Annotated[float, _seconds("The edges of given turns may be this far off.")] = 0.3
    before_turn: Annotated[float, _seconds("A track is unmuted this long before each turn.")] = 0.06
    after_turn: Annotated[float, _seconds("A track is muted this long after each turn.")] = 0.15

    # Long conversations.
    survey_after: Annotated[
        float, _number("s", "Longer recordings of a room are diarised in a first pass.")
    ] = 24.0
    same_place: Annotated[
        float,
        _share("cosine", "Spatial covariances more similar than this are evidence of one speaker."),
    ] = 0.45
    same_voice: Annotated[
        float,
        _number("cosine", "Speaker embeddings more similar than this are evidence of one speaker."),
    ] = 0.55
    known_voice: Annotated[
        float,
        _number("cosine", "A track more similar than this to a given voice is that person's."),
    ] = 0.58

    # The stages `FastMNMF` and `WienerPostFilter`, for `stages=`.
    nmf_bases: Annotated[
        int, _number("bases", "The NMF bases of each source in FastMNMF.", ge=1, le=64)
    ] = 16
    least_gain: Annotated[
        float, _share("amplitude", "The floor of WienerPostFilter, against musical noise.")
    ] = 0.1

    # Filters that were given.
    inexact_filters: Annotated[
        float,
        _number(
            "times the expected",
            "Given filters are corrected if a trial refit changes them by more than this.",
            gt=0,
        ),
    ] = 2.8
    far_filters: Annotated[
        float,
        _number(
            "of their energy",
            "Blind separation is added if that refit changes them by more than this.",
            gt=0,
        ),
    ] = 0.013
    noisy_filters: Annotated[
        float,
        _number(
            "ridge",
            "The methods for exact filters are skipped if noise calls for a larger ridge.",
            gt=0,
        ),
    ] = 0.06

    def __post_init__(self) -> None:
        for name, value in self.changes().items():
            object.__setattr__(self, name, options_of(Config)[name].convert(value))

    def changes(self) -> dict[str, float]:
        """The values that differ from their defaults."""
        known = options_of(Config)
        return {name: x for name, x in vars(self).items() if x != known[name].default}
