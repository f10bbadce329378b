"""An NTRU trapdoor basis with Falcon's parameters, and Falcon's kind of centres."""

import flint
import numpy as np
import scipy.linalg

MODULUS, FALCON_SIGMA = 12_289, 165.74


def _short_pair(rng, degree):
    """f and g whose basis has no Gram–Schmidt norm over 1.17 √q."""
    twist = np.exp(1j * np.pi * np.arange(degree) / degree)
    while True:
        pair = np.rint(rng.normal(size=(2, degree)) * 1.17 * (MODULUS / 2 / degree) ** 0.5)
        power = (abs(np.fft.fft(pair * twist)) ** 2).sum(axis=0)
        if max(power.mean(), (MODULUS**2 / power).mean()) < 1.17**2 * MODULUS:
            return pair.astype(int).tolist()


def ntru_rows(degree=512, seed=0):
    """The rotations of (g, −f) and of (G, −F), where fG − gF = q modulo xᵈ + 1."""
    rng, ring = np.random.default_rng(seed), flint.fmpq_poly([1, *[0] * (degree - 1), 1])
    while True:
        pair = _short_pair(rng, degree)
        f, g = map(flint.fmpq_poly, pair)
        inverse_f, inverse_g = f.xgcd(ring)[1], g.xgcd(ring)[1]
        a, b = int(inverse_f.denom()), int(inverse_g.denom())
        if np.gcd(a, b, dtype=object) == 1:
            break
    share = a * pow(a, -1, b)
    big_g, big_f = MODULUS * share * inverse_f, MODULUS * (share - 1) * inverse_g
    f_bar, g_bar = (flint.fmpq_poly([each[0], *(-x for x in each[:0:-1])]) for each in pair)
    inverse_norm = ((f * f_bar + g * g_bar) % ring).xgcd(ring)[1]
    quotient = (big_f * f_bar + big_g * g_bar) * inverse_norm % ring
    nearest = flint.fmpq_poly([x.round() for x in quotient.coeffs()])
    big_f, big_g = (big_f - nearest * f) % ring, (big_g - nearest * g) % ring

    def rotations(polynomial):
        row = np.array([int(polynomial[i]) for i in range(degree)])
        return scipy.linalg.toeplitz(np.append(row[0], -row[:0:-1]), row)

    return np.block([[rotations(g), -rotations(f)], [rotations(big_g), -rotations(big_f)]])


def hashed_centers(count, degree=512, seed=0):
    hashes = np.random.default_rng(seed).integers(MODULUS, size=(count, degree))
    return np.hstack([hashes, np.zeros_like(hashes)])
