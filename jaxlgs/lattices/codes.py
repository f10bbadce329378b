"""The binary codes behind the Barnes–Wall and Leech lattices."""

import numpy as np


def reed_muller_generators() -> np.ndarray:
    """The first-order Reed–Muller code of length 16: the affine functions of four bits."""
    coordinates = (np.arange(16) >> np.arange(4)[:, None]) & 1
    return np.vstack([np.ones(16, int), coordinates])


def golay_generators() -> np.ndarray:
    """The extended Golay code: the cyclic code of length 23, with a parity bit."""
    polynomial = np.zeros(23, int)
    polynomial[[0, 2, 4, 5, 6, 10, 11]] = 1
    return np.array([[*np.roll(polynomial, shift), 1] for shift in range(12)])


def codewords(generators: np.ndarray) -> np.ndarray:
    messages = (np.arange(2 ** len(generators))[:, None] >> np.arange(len(generators))) & 1
    return messages @ generators % 2
