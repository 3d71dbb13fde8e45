"""The wideband Lasso as a PyLops user would write it: SciPy FFTs, in float32 on all cores."""

import numpy as np
import pylops
from pylops.optimization.sparsity import fista
from scipy import fft


def _model(
    filters: np.ndarray, length: int, size: int
) -> tuple[pylops.LinearOperator, pylops.LinearOperator]:
    """The mixing operator and the synthesis operator of a Parseval frame."""
    n_mics, n_sources, taps = filters.shape
    hop, n_fft = size // 2, fft.next_fast_len(length + taps, real=True)
    n_frames, n_bins = -(-length // hop) + 1, hop + 1
    window = (np.sin(np.pi * (np.arange(size) + 0.5) / size) * np.sqrt(2 / size)).astype(np.float32)
    edges = np.r_[np.sqrt(0.5), np.ones(n_bins - 2), np.sqrt(0.5)].astype(np.float32)
    response = fft.rfft(filters, n_fft)
    reverse = response.conj()

    def analyse(sources: np.ndarray) -> np.ndarray:
        padded = np.pad(
            sources.real.reshape(n_sources, -1), ((0, 0), (hop, n_frames * hop - length))
        )
        frames = np.lib.stride_tricks.sliding_window_view(padded, size, -1)[:, ::hop]
        return (fft.rfft(frames * window, workers=-1) * edges).ravel()

    def synthesise(z: np.ndarray) -> np.ndarray:
        spectra = z.reshape(n_sources, n_frames, n_bins) * (0.5 / edges)
        frames = fft.irfft(spectra, norm="forward", workers=-1) * window
        return (
            (frames[:, 1:, :hop] + frames[:, :-1, hop:]).reshape(n_sources, -1)[:, :length].ravel()
        )

    def convolve(x: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        spectra = fft.rfft(x.real.reshape(matrices.shape[1], -1), n_fft, workers=-1)
        return fft.irfft((matrices * spectra).sum(1), n_fft, workers=-1)[:, :length].ravel()

    frame = pylops.FunctionOperator(
        synthesise, analyse, n_sources * length, n_sources * n_frames * n_bins, dtype="complex64"
    )
    mixing = pylops.FunctionOperator(
        lambda s: convolve(s, response), lambda x: convolve(x, reverse.swapaxes(0, 1)),
        n_mics * length, n_sources * length, dtype="float32",
    )  # fmt: skip
    mixing.squared_norm = (np.linalg.norm(response.transpose(2, 0, 1), axis=(1, 2)) ** 2).max()
    return mixing, frame


def separate(
    mixture: np.ndarray, filters: np.ndarray, size: int, n_iter: int, staged: bool
) -> np.ndarray:
    """(source, time). λ falls at every iteration, or if `staged` tenfold between warm restarts."""
    mixing, frame = _model(filters, mixture.shape[-1], size)
    model, target = mixing @ frame, mixture.ravel()
    largest, step = float(np.abs(model.rmatvec(target)).max()), np.float32(1 / mixing.squared_norm)
    z = np.zeros(model.shape[1], np.complex64)
    if staged:
        runs = [np.full(n_iter // 4, share) for share in (1e-1, 1e-2, 1e-3, 1e-4)]
    else:
        runs = [np.geomspace(0.05, 3e-4, n_iter)]
    for shares in runs:
        z = fista(
            model,
            target,
            z,
            len(shares),
            eps=2 * largest,
            alpha=step,
            tol=0,
            decay=shares.astype(np.float32),
        )[0]
    return frame.matvec(z).real.reshape(filters.shape[1], -1)
