"""Gaussian noise that depends on a seed and a name alone."""

import hashlib
from collections.abc import Callable

import numpy as np

from fusionnet.arrays import Array, square_root

# Takes a matrix S, shape (m, k), and returns a fresh draw from N(0, S Sᵀ), shape (m,).
Noise = Callable[[Array], Array]

# Numbers are drawn in blocks, which gives the same ones as drawing them one by one.
_DRAWN_AHEAD = 48


def noise_root(covariance: Array) -> Array:
    """Return the S with S Sᵀ = covariance through which a world draws. A seed's world rests on it.

    A tridiagonal matrix is factorised without any sum that processors round differently, so its
    eigenvectors will do where it is singular.
    """
    if np.triu(covariance, 2).any():
        return square_root(covariance)
    try:
        return np.asarray(np.linalg.cholesky(covariance), dtype=np.float64)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0)), dtype=np.float64)


def stream_seed(seed: int, stream: str) -> int:
    """Return the seed of one named stream, the same in every process."""
    return int.from_bytes(hashlib.blake2b(f"{seed}/{stream}".encode(), digest_size=8).digest())


def generator(seed: int, stream: str) -> np.random.Generator:
    """Return the random numbers of one named stream."""
    return np.random.default_rng(stream_seed(seed, stream))


def seeded_noise(seed: int, stream: str) -> Noise:
    """Return the noise of one named stream."""
    normal = generator(seed, stream).standard_normal
    ahead = np.empty(0)

    def draw(root: Array) -> Array:
        nonlocal ahead
        count = root.shape[1]
        if len(ahead) < count:
            ahead = np.concatenate([ahead, normal(count + _DRAWN_AHEAD)])
        sample: Array = root.dot(ahead[:count])
        ahead = ahead[count:]
        return sample

    return draw
