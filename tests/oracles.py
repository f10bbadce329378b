"""Independent answers, in plain NumPy, and the statistical tests that compare draws with them."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.special
import scipy.stats

# A right sampler falls below LEVEL once in a million seeds. Five standard errors are as rare.
LEVEL = 1e-6
STANDARD_ERRORS = 5
_SMALLEST_BIN = 50


class Law(NamedTuple):
    values: np.ndarray  # integer rows
    probabilities: np.ndarray
    log_mass: float = 0.0

    @classmethod
    def from_log_weights(cls, values, log_weights):
        log_mass = scipy.special.logsumexp(log_weights)
        keep = log_weights - log_mass > -40
        return cls(values[keep], np.exp(log_weights[keep] - log_mass), log_mass)

    def draw(self, count, seed=0):
        shares = self.probabilities / self.probabilities.sum()
        return np.random.default_rng(seed).choice(self.values, count, p=shares)

    def p_value(self, draws):
        """Pearson's test, with rare values pooled. An impossible draw gives 0."""
        draws = np.asarray(draws, np.int64).reshape(-1, self.values.shape[1])
        labels = row_labels(np.vstack([self.values, draws]))
        counts = np.bincount(labels[len(self.values) :], minlength=labels.max() + 1)
        order = np.argsort(self.probabilities)
        observed, expected = counts[labels[order]], self.probabilities[order] * len(draws)
        if observed.sum() < len(draws):
            return 0.0
        starts, waiting = [0], 0.0
        for index, amount in enumerate(expected[:-1], 1):
            waiting += amount
            if waiting >= _SMALLEST_BIN:
                starts, waiting = [*starts, index], 0.0
        if expected[starts[-1] :].sum() < _SMALLEST_BIN:
            starts.pop()
        assert len(starts) > 1, "one value holds all the mass, so this test could not fail"
        observed, expected = (np.add.reduceat(column, starts) for column in (observed, expected))
        return scipy.stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), len(starts) - 1)


def row_labels(rows):
    """Small integers that are equal where the rows are."""
    labels = np.zeros(len(rows), np.int64)
    for column in rows.T:
        codes = np.unique(column, return_inverse=True)[1]
        labels = np.unique(labels * (codes.max() + 1) + codes, return_inverse=True)[1]
    return labels


def box(lows, highs):
    axes = [np.arange(low, high + 1) for low, high in zip(lows, highs, strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def lattice_law(rows, sigma, center=None):
    """By brute force, over a box of coefficients that holds all but 1e-17 of the mass."""
    rows = np.asarray(rows, float)
    center = np.zeros(rows.shape[1]) if center is None else np.asarray(center, float)
    inverse = np.linalg.pinv(rows)
    middle = center @ inverse
    radius = np.hypot(10 * sigma, np.linalg.norm((np.round(middle) - middle) @ rows))
    reach = radius * np.linalg.norm(inverse, axis=0)
    values = box(np.floor(middle - reach).astype(int), np.ceil(middle + reach).astype(int))
    return Law.from_log_weights(values, -((values @ rows - center) ** 2).sum(1) / (2 * sigma**2))


def e8_shell_law(sigma, shells=40):
    """Of half the squared norm: E8 has 240 σ₃(k) vectors of norm 2k."""
    counts = [1] + [
        240 * sum(d**3 for d in range(1, k + 1) if k % d == 0) for k in range(1, shells)
    ]
    k = np.arange(shells)
    return Law.from_log_weights(k[:, None], np.log(counts) - k / sigma**2)


def half_norms(points):
    return np.rint((np.asarray(points, float) ** 2).sum(axis=-1) / 2)


def log_integer_mass(width, center):
    reach = int(10 * np.max(width)) + 2
    width, center = np.broadcast_arrays(width, center)
    offsets = (np.round(center) - center)[..., None] + np.arange(-reach, reach + 1)
    return scipy.special.logsumexp(-((offsets / width[..., None]) ** 2) / 2, axis=-1)


def klein_levels(rows, sigma, center, coefficients):
    """Algorithm 1, plainly: the width of each level, and its centre given the later ones."""
    orthonormal, triangle = np.linalg.qr(np.asarray(rows, float).T)
    rotated, x = orthonormal.T @ np.asarray(center, float), np.asarray(coefficients, float)
    centers = np.empty_like(x)
    for i in reversed(range(len(triangle))):
        centers[:, i] = (rotated[i] - x[:, i + 1 :] @ triangle[i, i + 1 :]) / triangle[i, i]
    return sigma / np.abs(np.diag(triangle)), centers


def klein_log_prob(rows, sigma, center, coefficients):
    widths, centers = klein_levels(rows, sigma, center, coefficients)
    terms = ((coefficients - centers) / widths) ** 2 / 2 + log_integer_mass(widths, centers)
    return -terms.sum(axis=1)


def uniformity_p_value(uniforms):
    counts = np.histogram(uniforms, bins=64, range=(0, 1))[0]
    return scipy.stats.chisquare(counts).pvalue if counts.sum() == np.size(uniforms) else 0.0


def integer_uniforms(draws, width, centers):
    """The randomised probability integral transform, which is uniform only for the right law."""
    if width > 30:  # the midpoint rule is then exact to 1e-5 in the distribution function
        below, upto = (scipy.special.ndtr((draws + h - centers) / width) for h in (-0.5, 0.5))
    else:
        reach = int(8 * width) + 2
        window = np.round(centers)[:, None] + np.arange(-reach, reach + 1)
        shares = scipy.special.softmax(-(((window - centers[:, None]) / width) ** 2) / 2, axis=1)
        below, upto = ((shares * (window < draws[:, None] + h)).sum(axis=1) for h in (0, 1))
    return below + (upto - below) * np.random.default_rng(0).random(len(draws))


def symmetry_p_value(before, after):
    """Bowker's test that x → y is as frequent as y → x: detailed balance, from stationarity."""
    first, second = row_labels(np.vstack([before, after]).astype(np.int64)).reshape(2, -1)
    pairs = row_labels(np.sort([first, second], axis=0).T)
    totals = np.bincount(pairs, first != second)
    excess = np.bincount(pairs, np.sign(first - second))
    enough = totals >= _SMALLEST_BIN
    assert enough.any(), "the chain hardly moved, so this test could not fail"
    return scipy.stats.chi2.sf((excess[enough] ** 2 / totals[enough]).sum(), enough.sum())


def is_mean(samples, expected):
    samples = np.asarray(samples, float)
    error = samples.std(axis=0) / np.sqrt(len(samples))
    return bool((np.abs(samples.mean(axis=0) - expected) <= STANDARD_ERRORS * error).all())


def unimodular(n, largest, seed=0):
    """A random matrix of determinant 1, with some entry at least `largest`."""
    rng, matrix = np.random.default_rng(seed), np.eye(n, dtype=int).astype(object)
    for _ in itertools.takewhile(lambda _: np.abs(matrix).max() < largest, itertools.count()):
        i, j = rng.choice(n, 2, replace=False)
        matrix[:, i] += int(rng.choice([-1, 1])) * matrix[:, j]
    return matrix


def rotation(n, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))[0]


def central_differences(function, point, step=1e-4):
    """The gradient, to fourth order in the step."""

    def along(direction):
        near, far = (
            function(point + h * direction) - function(point - h * direction)
            for h in (step, 2 * step)
        )
        return (8 * near - far) / (12 * step)

    return np.array([along(direction) for direction in np.eye(len(point))])


def offset_score(rows, sigma, centers, coefficients):
    """A standard normal for true draws round centres that are uniform modulo the lattice.

    The offsets uᵢ that such draws meet are independent with density mᵢ(u) = ρ_{σᵢ,u}(Z) / σᵢ√2π,
    so Σ log mᵢ(uᵢ) has a known mean and variance. Klein's offsets are uniform instead.

    That is exact for centres that are a lattice point plus Gaussian noise of width σ. Uniform ones
    serve as well only where the mass is nearly the same at all centres, which in high dimension
    needs σ√4π > vol^(1/n), and more where the dual has short vectors, as NTRU's does.
    """
    orthonormal, triangle = np.linalg.qr(np.asarray(rows, float).T)
    residuals = np.asarray(centers, float) - np.asarray(coefficients, float) @ np.asarray(rows)
    widths, offsets = sigma / np.abs(np.diag(triangle)), residuals @ orthonormal / np.diag(triangle)
    total = mean = variance = 0.0
    for width, level in zip(widths, offsets.T, strict=True):
        log_norm = np.log(width * np.sqrt(2 * np.pi))
        logs = log_integer_mass(width, np.arange(256) / 256) - log_norm
        first, second = (np.mean(np.exp(logs) * logs**power) for power in (1, 2))
        total += (log_integer_mass(width, level) - log_norm).mean()
        mean, variance = mean + first, variance + second - first**2
    return (total - mean) / np.sqrt(variance / len(offsets))


def trapdoor_rows(n, seed=0):
    """A dense integer basis whose Gram–Schmidt norms fall from 130 to 95, as Falcon's do."""
    rng = np.random.default_rng(seed)
    coupling = np.eye(n) + np.triu(rng.normal(size=(n, n)), 1) * (0.8 / n) ** 0.5
    return np.rint(rotation(n, seed) @ (np.geomspace(130, 95, n)[:, None] * coupling)).T


def uniform_centers(rows, count, seed=0):
    return np.random.default_rng(seed).random((count, len(rows))) @ rows


def qam_points(order):
    """By the formulas of 3GPP TS 38.211, section 5.1, with the first bit the most significant."""
    count = int(np.log2(order))
    signs = 1 - 2 * box([0] * count, [1] * count)

    def axis(s):
        return s[:, 0] if s.shape[1] == 1 else s[:, 0] * (2 ** (s.shape[1] - 1) - axis(s[:, 1:]))

    return (axis(signs[:, ::2]) + 1j * axis(signs[:, 1::2])) / np.sqrt(2 * (order - 1) / 3)


def mimo_problem(points, antennas, streams, snr_db, count, seed=0):
    """Received vectors, Rayleigh channels, the noise variance, and the bits that were sent."""
    rng, width = np.random.default_rng(seed), int(np.log2(len(points)))

    def normal(*shape):
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)

    labels, channel = (
        rng.integers(len(points), size=(count, streams)),
        normal(count, antennas, streams),
    )
    variance = streams / 10 ** (snr_db / 10)
    received = np.einsum("nas,ns->na", channel, points[labels]) + variance**0.5 * normal(
        count, antennas
    )
    return received, channel, variance, box([0] * width, [1] * width)[labels]


def exact_llr(received, channel, variance, points, prior=None):
    """For one vector, by listing everything that could have been sent."""
    streams, width = channel.shape[1], int(np.log2(len(points)))
    logs = np.zeros([len(points)] * streams)
    labels, digits = np.indices(logs.shape).reshape(streams, -1), box([0] * width, [1] * width)
    logs = -(abs(received[:, None] - channel @ points[labels]) ** 2).sum(axis=0) / variance
    if prior is not None:
        logs += np.take_along_axis(prior @ digits.T, labels, 1).sum(axis=0)
    logs, llr = logs.reshape([len(points)] * streams), []
    for stream in range(streams):
        own = scipy.special.logsumexp(np.moveaxis(logs, stream, 0).reshape(len(points), -1), axis=1)
        llr.append(
            [np.logaddexp.reduce(own[d == 1]) - np.logaddexp.reduce(own[d == 0]) for d in digits.T]
        )
    return np.array(llr)
