import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax.sharding import NamedSharding, PartitionSpec

import jaxlgs as lgs
import oracles
from jaxlgs.core.devices import assume_platform
from jaxlgs.mimo import bpsk, detect, pam, qam

QAM = qam(16)


def bits_lost(llr, exact):
    """The mean divergence of each bit's law from the exact one."""
    llr, ones = np.asarray(llr, float), scipy.special.expit(exact)

    def cost(values):
        return ones * np.logaddexp(0, -values) + (1 - ones) * np.logaddexp(0, values)

    return (cost(llr) - cost(exact)).mean() / np.log(2)


def exact_llrs(received, channel, variance, points, prior=None):
    priors = [None] * len(received) if prior is None else prior
    rows = zip(received, channel, priors, strict=True)
    return np.array([oracles.exact_llr(y, h, variance, points, p) for y, h, p in rows])


@pytest.mark.parametrize("order", [4, 16, 64, 256, 1024])
def test_qam_has_3gpps_labels(order):
    constellation, width = qam(order), int(np.log2(order))
    bits = oracles.box([0] * width, [1] * width)
    np.testing.assert_allclose(constellation.points, oracles.qam_points(order), atol=1e-12)
    symbols = jax.jit(lambda c, b: c.modulate(b))(constellation, bits)
    np.testing.assert_allclose(symbols, constellation.points, atol=1e-6)
    np.testing.assert_array_equal(
        constellation.demodulate(np.asarray(symbols) + 0.02 - 0.02j), bits
    )


def test_the_constellations_on_one_axis():
    np.testing.assert_allclose(bpsk().points, np.array([1 + 1j, -1 - 1j]) / 2**0.5)
    np.testing.assert_allclose(pam(4).points, np.array([1, 3, -1, -3]) / 5**0.5)
    np.testing.assert_allclose(qam(64).points[0b010111] * 42**0.5, 1 - 7j)
    assert bpsk().demodulate([0.1 - 0.3j, 2]).tolist() == [[1], [0]]
    assert pam(8).demodulate(pam(8).modulate([True, False, True])).tolist() == [1, 0, 1]


SYSTEMS = {
    "4 × 4, 16-QAM": (QAM, 4, 4, (0, 10, 20)),
    "2 × 2, 256-QAM": (qam(256), 2, 2, (5, 20, 35)),
    "7 × 7, QPSK": (qam(4), 7, 7, (-3, 5, 14)),
    "more streams than antennas": (qam(4), 3, 6, (0, 12, 25)),
    "PAM": (pam(8), 3, 4, (0, 12, 25)),
    "BPSK": (bpsk(), 5, 12, (-3, 4, 12)),
}


@pytest.mark.slow
@pytest.mark.parametrize("has_prior", [False, True])
@pytest.mark.parametrize("name", SYSTEMS)
def test_little_information_is_lost(key, name, has_prior):
    constellation, antennas, streams, snrs = SYSTEMS[name]
    for snr in snrs:
        *system, bits = oracles.mimo_problem(constellation.points, antennas, streams, snr, 64)
        noise = np.random.default_rng(1).normal(size=bits.shape)
        prior = 2 * (2 * bits - 1) + 2 * noise if has_prior else None
        exact = exact_llrs(*system, constellation.points, prior)
        assert bits_lost(detect(key, *system, constellation, prior).llr, exact) < 0.01, snr


@pytest.mark.slow
def test_one_draw_fails_that_and_more_do_better(key):
    *system, _ = oracles.mimo_problem(QAM.points, 4, 4, 10, 64)
    exact = exact_llrs(*system, QAM.points)
    one, many = (bits_lost(detect(key, *system, QAM, num_draws=d).llr, exact) for d in (1, 2048))
    assert one > 0.05 and many < 3e-4


@pytest.mark.slow
def test_a_small_system_is_exact_with_its_derivatives(key, float64):
    (y,), (h,), _, bits = oracles.mimo_problem(qam(4).points, 2, 3, 6, 1)
    weights = np.random.default_rng(0).normal(size=bits.shape[1:])

    def split(v):
        z = v[:8].astype(complex) + 1j * v[8:16].astype(complex)
        return z[:2], z[2:].reshape(2, 3), v[16], v[17:].reshape(3, 2)

    def ours(v):
        *system, prior = split(v)
        return (detect(key, *system, qam(4), prior).llr * weights).sum()

    def exact(v):
        *system, prior = split(np.asarray(v))
        return (oracles.exact_llr(*system, qam(4).points, prior) * weights).sum()

    values = np.append(y, h)
    point = np.concatenate([values.real, values.imag, [0.7], weights.ravel()[::-1]])
    value, slope = jax.value_and_grad(ours)(point)
    np.testing.assert_allclose(value, exact(point), 1e-9)
    np.testing.assert_allclose(slope, oracles.central_differences(exact, point), 1e-5, 1e-6)


@pytest.mark.slow
def test_a_sampled_derivative_is_near_the_exact_one(key):
    y, h, variance, bits = oracles.mimo_problem(QAM.points, 3, 3, 10, 64)
    signs = 2.0 * bits - 1
    ours = jax.grad(lambda v: (detect(key, y, h, v, QAM).llr * signs).mean())(variance)
    above, below = (
        (exact_llrs(y, h, variance + d, QAM.points) * signs).mean() for d in (1e-4, -1e-4)
    )
    assert ours == pytest.approx((above - below) / 2e-4, rel=0.05)


@pytest.mark.slow
def test_a_large_system_beats_k_best(key):
    """Sionna's K-best with 64 paths has a bit error rate of 0.0023 here."""
    *system, bits = oracles.mimo_problem(QAM.points, 16, 16, 20, 6000)
    result = detect(key, *system, QAM)
    assert (np.asarray(result.llr > 0) != bits).mean() < 4e-4
    np.testing.assert_array_equal(QAM.demodulate(result.symbols), result.llr > 0)


@pytest.mark.slow
def test_a_large_system_gains_from_shifting_its_means(key, monkeypatch):
    """At low SNR no list holds the posterior, so the information rests on the proposal."""
    *system, bits = oracles.mimo_problem(qam(64).points, 16, 16, 17, 1024)

    def information(num_draws):
        llr = np.clip(detect(key, *system, qam(64), num_draws=num_draws).llr, -20, 20)
        return 1 - np.logaddexp(0, llr * (1 - 2 * bits)).mean() / np.log(2)

    shifted = information(256)
    monkeypatch.setattr("jaxlgs.mimo.system._ROUNDS", 0)
    assert shifted > information(257) + 0.003  # another count, so that it compiles anew


@pytest.mark.parametrize("order", [16, 1024])
@pytest.mark.parametrize("scale", [1, 1e-12, 1e15])
def test_signs_are_right_at_90_db_and_beyond(key, x64, order, scale):
    for snr in (90, 200):
        y, h, variance, bits = oracles.mimo_problem(qam(order).points, 6, 6, snr, 64)
        llr = np.asarray(detect(key, y * scale, h * scale, variance * scale**2, qam(order)).llr)
        assert np.isfinite(llr).all() and (llr * (2 * bits - 1) > 20).all()


@pytest.mark.slow
@pytest.mark.parametrize("variance", [1e-2, 1e-9])
def test_zero_repeated_and_weak_columns(key, x64, variance):
    _, h, _, bits = oracles.mimo_problem(QAM.points, 6, 4, 0, 64)
    h[:21, :, 1], h[21:42, :, 1], h[42:, :, 1] = 0, h[21:42, :, 2], 1e-3 * h[42:, :, 1]
    h[0] = 0
    y = np.einsum("nas,ns->na", h, np.asarray(QAM.modulate(bits)))

    def run(y, h, variance):
        llr = detect(key, y, h, variance, QAM).llr
        return jnp.tanh(llr).sum(), llr

    slopes, llr = jax.grad(run, (0, 1, 2), has_aux=True)(y, h, variance)
    assert all(np.isfinite(each).all() for each in (llr, *slopes))
    assert abs(llr[:21, 1]).max() < 1e-5
    assert bits_lost(llr, exact_llrs(y, h, variance, QAM.points)) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("size", [200.0, 1e35, np.inf])
def test_a_huge_prior_decides_its_bit_and_helps_the_others(key, x64, size):
    *system, bits = oracles.mimo_problem(QAM.points, 4, 4, 10, 64)
    signs, is_told = 2 * bits - 1, np.random.default_rng(0).random(bits.shape) < 0.4
    signs[:8, 0, 0], is_told[:8, 0, 0] = -signs[:8, 0, 0], True  # some of it is even wrong
    llr = np.asarray(detect(key, *system, QAM, np.where(is_told, signs * size, 0)).llr)
    assert np.isfinite(llr).all() and ((llr * signs)[is_told] > 20).all()
    exact = exact_llrs(*system, QAM.points, np.where(is_told, signs * 200.0, 0))
    assert bits_lost(llr[~is_told], exact[~is_told]) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("channels", "variances"), [((), ()), ((3, 1), ()), ((), (3, 8)), ((8,), (3, 1))]
)
def test_batch_axes_broadcast(key, channels, variances):
    y, h, variance, _ = oracles.mimo_problem(QAM.points, 3, 2, 10, 24)
    y, h = y.reshape(3, 8, 3), h[: int(np.prod(channels))].reshape(*channels, 3, 2)
    variance = variance * np.random.default_rng(0).uniform(1, 3, variances)
    whole = np.broadcast_to(h, (3, 8, 3, 2)), np.broadcast_to(variance, (3, 8))
    shared, expected = detect(key, y, h, variance, QAM), detect(key, y, *whole, QAM)
    assert shared.llr.shape == (3, 8, 2, 4) and shared.symbols.shape == (3, 8, 2)
    np.testing.assert_allclose(shared.llr, expected.llr, 1e-3, 1e-2)
    assert detect(key, y[:0], h[..., :, :].reshape(-1, 3, 2)[0], 1.0, QAM).llr.shape == (0, 8, 2, 4)


@pytest.mark.parametrize("how", ["jit", "vmap", "devices", "auto", "explicit", "gpu"])
def test_transformations_change_nothing(key, how):
    y, h, variance, _ = oracles.mimo_problem(QAM.points, 3, 3, 12, 64)

    def run(y, h, **options):
        return detect(key, y, h, variance, QAM, **options).llr

    if how in ("auto", "explicit"):
        kind = getattr(jax.sharding.AxisType, how.title())
        mesh = jax.make_mesh((4,), ("batch",), (kind,))
        inputs = jax.device_put((y, h), NamedSharding(mesh, PartitionSpec("batch")))
        results = [jax.jit(run)(*inputs), run(*inputs)]
        with jax.set_mesh(mesh):
            results.append(jax.jit(run)(*inputs))
    elif how == "gpu":
        with assume_platform("gpu"):
            results = [run(y, h)]
    else:
        results = [
            run(y, h, devices=jax.devices()) if how == "devices" else getattr(jax, how)(run)(y, h)
        ]
    for result in results:
        assert bits_lost(result, np.asarray(run(y, h), float)) < 1e-4


def test_traced_bad_input_gives_nan_in_its_own_row(key):
    y, h, _, _ = oracles.mimo_problem(QAM.points, 2, 2, 12, 5)
    y[1, 0], h[3, 0, 0] = np.inf, np.nan
    result = jax.jit(detect)(key, y, h, np.array([1, 1, 0, 1, 1.0]), QAM)
    for each in result:
        assert np.isnan(each).reshape(5, -1).mean(axis=1).tolist() == [0, 1, 1, 1, 0]


Y, H = np.ones((5, 3), complex), np.ones((5, 3, 2), complex)


@pytest.mark.parametrize(
    ("message", "change"),
    [
        ("received holds NaN", {"received": Y * np.nan}),
        ("channel holds NaN", {"channel": H * np.nan}),
        ("overflows float32", {"channel": H * 1e50}),
        ("must be positive", {"noise_variance": 0.0}),
        ("needs length 3", {"received": Y[:, :2]}),
        ("antennas, streams", {"channel": Y[0]}),
        (r"\(4,\) of channel.*disagree", {"channel": H[:4]}),
        (r"shape \(\.\.\., 2, 4\)", {"prior": np.zeros((5, 8))}),
        ("prior holds NaN", {"prior": np.full((2, 4), np.nan)}),
        (r"qam\(4\) to qam\(1024\)", {"constellation": np.exp(1j * np.arange(8))}),
        ("num_draws", {"num_draws": 0}),
    ],
)
def test_bad_input_is_refused(key, message, change):
    arguments = {"received": Y, "channel": H, "noise_variance": 1.0, "constellation": QAM} | change
    with pytest.raises(ValueError, match=message):
        detect(key, **arguments)


def test_bad_orders_and_bits_are_refused():
    with pytest.raises(ValueError, match="4, 16, 64, 256, 1024, not 32"):
        lgs.mimo.qam(32)
    with pytest.raises(ValueError, match="0 or 1"):
        QAM.modulate([0, 1, 2, 0])
