"""Theta series in float64, against mpmath and PARI"""

import collections
import functools
import time

import jax
import mpmath
import numpy as np

import jaxlgs as lgs
from benchmarks import common, trapdoor
from benchmarks.common import SIGMA
from jaxlgs.lattices.enumeration import walk_ball


def mpmath_leech(sigmas, squared_norms):
    """The same closed form at mpmath's default precision, with each distinct norm summed once."""
    values = []
    for sigma in sigmas:
        nome = mpmath.exp(-1 / (2 * mpmath.mpf(sigma) ** 2))
        a, b, c = (mpmath.jtheta(index, 0, nome) ** 8 for index in (2, 3, 4))
        mass = (a**3 + b**3 + c**3) / 2 - mpmath.mpf(69) / 16 * a * b * c
        peaks = (mpmath.jtheta(3, 0, nome**norm) ** k for norm, k in squared_norms.items())
        values.append(float(mpmath.fprod(peaks) / mass))
    return np.array(values)


def leech_curve():
    leech, sigmas = lgs.named_lattice("Leech"), SIGMA * np.geomspace(0.25, 4, 10_000)
    norms = collections.Counter((leech.gram_schmidt_norms**2).round(9).tolist())
    ours = functools.partial(
        jax.jit(lambda sigma: jax.numpy.exp(-lgs.log_delta(leech, sigma))), sigmas
    )
    (fast,) = common.measure(ours, repeats=50)
    (slow,) = common.measure(lambda: mpmath_leech(sigmas, norms), repeats=1)
    gap = np.abs(np.asarray(ours())[::100] / mpmath_leech(sigmas[::100], norms) - 1).max()
    print(f"Leech, 10,000 points: {fast * 1e3:.2f} ms; mpmath {slow:.1f} s; {slow / fast:,.0f}×")
    print(f"They agree to {gap:.0e}.\n")


def count_by_norm(gram, bound):
    triangle, counts = lgs.Lattice.from_gram(gram, reduce=True).basis, np.zeros(bound + 1, int)
    for leaves in walk_ball(triangle, np.zeros(len(gram)), bound + 0.5, one_of_pair=True):
        counts += np.bincount((leaves.norms + 0.49).astype(int), minlength=bound + 1)
    return 2 * counts[1:]


def enumeration():
    try:
        from cypari import pari
    except ImportError:
        print("PARI is not installed; the 'benchmark' extra brings it.")
        return
    rows = np.random.default_rng(0).integers(-3, 4, (10, 10))
    cases = [
        (name, lgs.named_lattice(name).basis, bound)
        for name, bound in (("E8", 20), ("D12", 8), ("Leech", 4))
    ]
    common.header(
        "Gram matrix", "norms up to", "vectors", "jaxlgs", "qfrep", "qfrep's time over ours"
    )
    for name, basis, bound in [
        *cases,
        ("random, n = 10", rows.T, 200),
        ("random, n = 10", rows.T, 400),
    ]:
        gram = np.rint(basis.T @ basis).astype(int)
        theirs = functools.partial(pari.matrix(*gram.shape, gram.ravel().tolist()).qfrep, bound)
        ours = functools.partial(count_by_norm, gram, bound)
        assert ours().tolist() == [2 * int(pairs) for pairs in theirs()]
        fast, slow = common.measure(ours, lambda theirs=theirs: len(theirs()), repeats=3)
        common.row(
            name,
            bound,
            f"{ours().sum():,}",
            f"{fast:.3f} s",
            f"{slow:.3f} s",
            f"{slow / fast:.2f}×",
        )


def random_bases():
    print()
    common.header("Gaussian entries, n", "certified at every σ: at the origin", "off centre")
    for n in (12, 14, 16):
        rng, cells = np.random.default_rng(n), []
        lattice = lgs.Lattice.from_columns(rng.normal(size=(n, n)))
        for center in (None, 3 * rng.normal(size=n)):
            start = time.perf_counter()
            try:
                lgs.log_mass(lattice, np.geomspace(1e-3, 1e3, 48), center)
                cells.append(f"{time.perf_counter() - start:.1f} s")
            except lgs.BudgetError:
                cells.append("refused")
        common.row(n, *cells)


def curves():
    print()
    common.header("NTRU basis, n", "50 widths from 50 to 200", "estimated", "largest error from 55")
    sigmas = np.linspace(50, 200, 50)
    for n in (32, 128, 512, 1024):
        lattice, start = lgs.Lattice.from_rows(trapdoor.ntru_rows(n // 2)), time.perf_counter()
        center = trapdoor.hashed_centers(1, n // 2)[0]
        curve = lgs.delta_curve(jax.random.key(0), lattice, sigmas, center, progress=False)
        seconds, error = time.perf_counter() - start, curve.standard_error[sigmas >= 55].max()
        common.row(n, f"{seconds:.1f} s", (curve.route == "estimate").sum(), f"{error:.2g}")


def main():
    with jax.enable_x64(True):
        leech_curve()
        enumeration()
        random_bases()
    curves()
