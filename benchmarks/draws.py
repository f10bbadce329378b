"""Independent draws: exact ones against Sage, and wide levels against narrow ones"""

import functools

import jax

import jaxlgs as lgs
from benchmarks import common
from benchmarks.common import SIGMA

SAGE_DRAWS, DRAWS = 2000, 4_000_000
WIDTHS, KLEIN_DRAWS = (0.4, 1.0, 1.5, 100.0, 1e5), 2**17


def sage_draws(lattice):
    try:
        from sage.all__sagemath_symbolics import ZZ, matrix
        from sage.stats.distributions.discrete_gaussian_lattice import (
            DiscreteGaussianDistributionLatticeSampler,
        )
    except ImportError:
        return None
    # Twice E8 is integral, which is Sage's faster case, and has the same law at twice the width.
    rows = matrix(ZZ, (2 * lattice.basis.T).astype(int).tolist())
    sampler = DiscreteGaussianDistributionLatticeSampler(rows, 2 * SIGMA)
    return lambda: len([sampler() for _ in range(SAGE_DRAWS)])


def main():
    key, target = jax.random.key(0), common.target_of(8)
    ours, sage = functools.partial(lgs.sample, key, target, DRAWS), sage_draws(target.lattice)
    if sage is None:
        print(f"E8: {DRAWS / common.measure(ours)[0]:,.0f} exact draws a second")
        print("Sage is not installed; the 'benchmark' extra brings it.\n")
    else:
        fast, slow = (DRAWS, SAGE_DRAWS) / common.measure(ours, sage)
        print(f"E8: {fast:,.0f} exact draws a second; Sage {slow:,.0f}; {fast / slow:,.0f}×\n")

    targets = [lgs.LatticeGaussian(common.lattice_of(128), width) for width in WIDTHS]
    seconds = common.measure(
        *(functools.partial(lgs.klein_sample, key, t, KLEIN_DRAWS) for t in targets)
    )
    common.header("Klein at n = 128, σᵢ near", "ns a coordinate", "against σᵢ = 0.4")
    for width, time in zip(WIDTHS, seconds, strict=True):
        common.row(
            f"{width:g}", f"{time / KLEIN_DRAWS / 128 * 1e9:.2f}", f"{time / seconds[0]:.2f}×"
        )
