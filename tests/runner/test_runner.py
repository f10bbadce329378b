import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cases
import jaxlgs as lgs
import oracles

CASE = cases.NARROW["off-centre"]


def test_burn_in_and_thinning_select_from_one_sequence(key):
    algorithm = lgs.mhk(CASE.target())
    every = lgs.run_chains(key, algorithm, 16, 40)
    some = lgs.run_chains(key, algorithm, 16, 10, burn_in=10, thin=3)
    np.testing.assert_array_equal(some.positions, every.positions[:, 12::3])
    np.testing.assert_array_equal(some.acceptance_rate, every.acceptance_rate)
    start = np.tile(lgs.babai(CASE.target().lattice, CASE.center), (16, 1, 1))
    moved = np.diff(every.positions, axis=1, prepend=start).any(axis=2)
    np.testing.assert_allclose(every.move_rate, moved.mean(axis=1), rtol=1e-6)


@pytest.mark.parametrize("method", cases.KINDS)
def test_a_chain_ignores_how_many_run_beside_it_and_where_it_paused(key, method):
    algorithm = cases.KINDS[method](CASE.target())
    many = lgs.run_chains(key, algorithm, 12_000, 1, 299).positions
    first = lgs.run_chains(key, algorithm, 16, 10, 90)
    second = lgs.run_chains(key, algorithm, 16, 10, 190, initial_state=first.final_state)
    np.testing.assert_array_equal(second.positions[:, -1], many[:16, 0])


def test_a_state_from_another_target_is_weighed_again(key):
    far = lgs.run_chains(key, lgs.mhk(CASE._replace(sigma=0.02).target()), 16, 10).final_state
    algorithm = lgs.mhk(CASE._replace(center=[0.2, -3.0, 5.0]).target())
    fresh = lgs.RunState(jax.vmap(algorithm.init)(far.states.position), far.num_moves)
    runs = [lgs.run_chains(key, algorithm, 16, 10, initial_state=state) for state in (far, fresh)]
    np.testing.assert_array_equal(runs[0].positions, runs[1].positions)


def test_running_means_need_no_draws(key):
    def observable(x):
        return {"x": x, "is_even": x[0] % 2 == 0}

    algorithm = lgs.mhk(CASE.target())
    kept = np.asarray(lgs.run_chains(key, algorithm, 16, 40, 5, 2).positions)
    run = lgs.run_chains(key, algorithm, 16, 40, 5, 2, observable=observable, keep_draws=False)
    assert run.positions.size == 0
    np.testing.assert_allclose(run.means["x"], kept.mean(axis=1), rtol=1e-6)
    np.testing.assert_allclose(run.means["is_even"], (kept[..., 0] % 2 == 0).mean(axis=1), 1e-6)


@pytest.mark.slow
def test_memory_follows_the_draws_kept_and_not_the_moves(key):
    def memory(**options):
        run = jax.jit(lambda algorithm: lgs.run_chains(key, algorithm, 1000, **options))
        usage = run.lower(lgs.mhk(CASE.target())).compile().memory_analysis()
        return usage.temp_size_in_bytes + usage.output_size_in_bytes

    base = memory(num_draws=100, thin=10)
    assert memory(num_draws=100, thin=100, burn_in=10**6) == base
    assert memory(num_draws=10**6, keep_draws=False) < base


@pytest.mark.parametrize("method", [*cases.KINDS, "sample", "klein_sample"])
def test_a_new_basis_sigma_or_centre_compiles_nothing(key, method, caplog):
    def run(case):
        if method in cases.KINDS:
            return lgs.run_chains(key, cases.KINDS[method](case.target()), 16, 10, int(case.sigma))
        return getattr(lgs, method)(key, case.target(), cases.DRAWS)

    run(cases.Case([[1, 0, 0], [0.2, 1, 0], [0.1, 0.3, 1]], 0.5, [0.1, 0.2, 0.3]))
    with jax.log_compiles():
        run(cases.Case([[2, 0, 0.1], [0.3, 2.5, 0], [0.4, 0.1, 3]], 70.0, [5, -1e4, 0.3]))
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0.0)
        assert "Compiling" in caplog.text


@pytest.mark.slow
def test_run_chains_under_jit_and_vmap(key):
    def last_positions(basis, sigma, center):
        target = lgs.LatticeGaussian(lgs.Lattice.from_rows(basis), sigma, center)
        run = lgs.run_chains(key, lgs.mhk(target), 8000, 1, 60)
        return run.positions, run.acceptance_rate

    good = [CASE, cases.SMOOTH["skewed, smooth"]]
    bad = [CASE._replace(sigma=-1.0), CASE._replace(rows=[[1, 2, 3], [2, 4, 6], [0, 0, 1]])]
    columns = [jnp.array(column, float) for column in zip(*good, *bad, strict=True)]
    positions, rates = jax.jit(jax.vmap(last_positions))(*columns)
    for case, draws in zip(good, positions, strict=False):
        assert case.law().p_value(draws) > oracles.LEVEL
    assert np.isfinite(rates[:2]).all() and np.isnan(rates[2:]).all()


@pytest.mark.slow
def test_total_variation_chooses_the_burn_in(key):
    run = lgs.run_chains(key, lgs.mhk(cases.e8_at_s1()), 16, 1, total_variation=1e-6)
    assert (run.burn_in, run.delta_source) == (24, "certified")


@pytest.mark.parametrize("method", ["mhk", "mhk, wider", "mtmk"])
def test_the_chosen_burn_in_is_enough_from_a_bad_start(key, method):
    algorithm = cases.CHAINS[method](CASE.target())
    run = lgs.run_chains(
        key, algorithm, 12_000, 1, initial_position=[9, 9, 9], total_variation=1e-7
    )
    assert CASE.law().p_value(run.positions) > oracles.LEVEL


@pytest.mark.slow
def test_an_estimated_delta_says_so(key):
    target = lgs.LatticeGaussian(cases.tied_e8(4), cases.SIGMA_AT_S1)
    run = lgs.run_chains(key, lgs.mhk(target), 16, 1, total_variation=0.01)
    needed = np.log(0.01) / np.log1p(-(2.259266**-4))
    assert run.delta_source == "estimated" and needed <= run.burn_in < 1.5 * needed


@pytest.mark.slow
def test_the_progress_bar_finishes_and_changes_nothing(key, capsys):
    algorithm = lgs.mhk(CASE.target())
    shown = lgs.run_chains(key, algorithm, 16, 10, 1234, progress=True).positions
    np.testing.assert_array_equal(shown, lgs.run_chains(key, algorithm, 16, 10, 1234).positions)
    jax.effects_barrier()
    assert "100%" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.lenient
def test_a_complex_observable_keeps_its_imaginary_part(key):
    algorithm = lgs.mhk(lgs.LatticeGaussian(lgs.named_lattice("Z1"), 1.0, [1.0]))
    run = lgs.run_chains(key, algorithm, 3, 50, observable=lambda x: jax.numpy.exp(1j * x[0]))
    expected = np.exp(1j * np.asarray(run.positions)[..., 0]).mean(axis=1)
    np.testing.assert_allclose(run.means, expected, atol=1e-6)
