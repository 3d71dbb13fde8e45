"""Blind scenes that vary all that a user's recording may: for the worst case, not the mean."""

import numpy as np

from torchsep.experiments.scenes import SceneSpec

_NOISES = (
    ("diffuse", 15), ("white", None), ("diffuse", 5), ("fan", 10), ("diffuse", 25), ("white", 20),
    ("fan", 5),
)  # fmt: skip


def varied_specs(count: int = 48, seed: int = 1) -> list[SceneSpec]:
    """Lines and circles of 2 to 16 microphones 2 cm to 1 m apart, at 8 to 48 kHz, for 3 to 10 s."""
    rng, specs = np.random.default_rng(seed), []
    for index in range(count):
        n_mics = (2, 4, 3, 8, 2, 6, 4, 16)[index % 8]
        noise, snr_db = _NOISES[index % len(_NOISES)]
        layout = ("line", "circle")[rng.integers(2)]
        apart = np.exp(rng.uniform(np.log(0.02), 0))
        width = apart * (n_mics - 1 if layout == "line" else 1 / np.sin(np.pi / n_mics))
        specs.append(
            SceneSpec(
                n_sources=int(rng.integers(2, min(n_mics, 3) + 1) + (rng.random() < 0.15)),
                n_mics=n_mics, layout=layout, spacing=float(min(width, 1.2)),
                rate=(16000, 8000, 16000, 48000, 16000)[index % 5], seconds=(10, 3, 6)[index % 3],
                mixing="array", rt60=float(rng.uniform(0.25, 0.55)), distance=1.3, cut=True,
                noise=noise, snr_db=snr_db,
            )
        )  # fmt: skip
    return specs
