"""What the global search finds, and when it stops."""

import math
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbgd_jax as sbgd
from tests.common import KEY, bowl, tilted_wells

RASTRIGIN = sbgd.objectives.rastrigin(6, shift=5)


def stretched(x, scale, units):
    return scale * RASTRIGIN(x / units)


def search(scale=1.0, units=1.0, **options):
    units = np.broadcast_to(units, 6)
    options = {"key": KEY, "spread": 3 * units, "args": (scale, units), **options}
    return sbgd.global_minimize(stretched, np.zeros(6), **options)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("units", [1.0, np.logspace(-7, 8, 6)], ids=["even", "uneven"])
def test_it_is_blind_to_scales(scale, units):
    result = search(scale, units)
    assert result.success
    np.testing.assert_allclose(result.x / units, 5, atol=1e-6)


@pytest.mark.parametrize("budget", [1, 2, 7, 50, 333, 2000])
def test_nfev_counts_the_points_evaluated_and_keeps_the_budget(budget):
    seen = []

    def spy(x):
        seen.append(x)
        return np.zeros(())

    def fun(x):
        return tilted_wells(x) + jax.pure_callback(spy, x[0], jax.lax.stop_gradient(x))

    result = sbgd.global_minimize(fun, np.ones(3), key=KEY, spread=2, max_evals=budget)
    assert 0.9 * budget <= int(result.nfev) == len(seen) <= budget
    assert float(result.fun) == pytest.approx(
        float(jax.vmap(tilted_wells)(np.array(seen)).min()), abs=1e-12
    )
    assert result.success or budget < 333


@pytest.mark.slow
def test_a_traced_budget_is_kept_however_small():
    solve = jax.jit(lambda budget: search(max_evals=budget))
    for budget in (1, 5, 40, 1000, 20_000):
        result = solve(budget)
        assert budget - max(32, budget // 20) <= result.nfev <= budget
        assert result.fun <= RASTRIGIN(np.zeros(6))
    assert result.success and solve(0).status == sbgd.Status.BAD_SETTING


def test_a_target_ends_it_at_a_polished_point():
    early = search(target=3.0, max_evals=10**6)
    assert early.status == sbgd.Status.TARGET and early.fun <= 3 and early.nfev < 10_000
    np.testing.assert_allclose(jax.grad(RASTRIGIN)(early.x), 0, atol=1e-4)


def test_it_stops_sooner_on_an_easy_problem_and_gives_its_evidence():
    easy, hard = sbgd.global_minimize(bowl, np.zeros(6), key=KEY, spread=3), search()
    assert easy.nfev < 3000 and 5 * easy.nfev < hard.nfev
    assert easy.n_minima == 1 and easy.n_hits > hard.n_hits >= 2
    assert f"{hard.n_hits} separate descents" in hard.message


def test_a_minimum_met_once_is_called_that():
    def needle(x):
        return bowl(x, 5.0) - 100 * jnp.exp(-1e10 * bowl(x, 0.0))

    result = sbgd.global_minimize(needle, np.zeros(2), key=KEY, spread=9, max_evals=5000)
    assert result.success and result.fun <= -50
    assert result.n_hits == 1 and "only once" in result.message


def test_a_key_gives_one_result_whatever_is_cached_or_watching():
    first = search(max_evals=3000)
    jax.clear_caches()
    chex.assert_trees_all_equal(first, search(max_evals=3000, callback=lambda _: None))
    assert not np.array_equal(first.minima, search(max_evals=3000, key=jax.random.key(1)).minima)


def test_a_first_call_compiles_the_objective_and_nothing_else(tmp_path):
    def fun(x):
        return bowl(x["a"], x["b"]) + jnp.tanh(x["b"])

    x0, bounds = {"a": np.ones(5), "b": 2.0}, (0.01, {"a": 7.0, "b": np.inf})
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    try:
        result = sbgd.global_minimize(fun, x0, key=KEY, bounds=bounds)
    finally:
        jax.config.update("jax_dump_ir_to", "")
    programs = [path.read_text() for path in tmp_path.glob("*.mlir")]
    assert 1 <= len(programs) <= 2  # Its value, and its gradient.
    assert all("stablehlo.tanh" in text and "stablehlo.while" not in text for text in programs)
    assert result.success and result.x["b"] == 0.01


def test_positive_bounds_that_span_decades_are_searched_on_a_log_scale():
    def fun(x):  # Flat but for a well that fills 1e-9 of the box.
        return -jnp.exp(-bowl(jnp.log10(x), jnp.array([-7.0, 2])))

    result = sbgd.global_minimize(fun, np.ones(2), key=KEY, bounds=(1e-12, 1e3))
    assert result.success
    np.testing.assert_allclose(result.x, [1e-7, 100], rtol=1e-6)


@pytest.mark.parametrize("bound", [1e300, np.finfo(float).max, np.inf])
def test_huge_bounds_are_no_bounds(bound):
    result = sbgd.global_minimize(bowl, np.zeros(2), key=KEY, bounds=(-bound, bound))
    assert result.success and np.allclose(result.x, 1)


def test_a_funnel_under_steps_is_found_without_a_gradient():
    def stairs(x):
        return jnp.sum(jnp.round(20 * jnp.cumsum(x - 1)) ** 2)

    assert sbgd.global_minimize(stairs, np.zeros(8), key=KEY, spread=4).fun == 0


@pytest.mark.slow
def test_many_problems_under_vmap_each_stop_at_their_own_target():
    targets = jnp.array([50.0, 5.0, 1e-9])
    results = jax.jit(jax.vmap(lambda target: search(target=target)))(targets)
    assert np.all(results.status == sbgd.Status.TARGET) and np.all(results.fun <= targets)
    assert results.nfev[0] < results.nfev[1] < results.nfev[2]


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.slow
def test_it_lowers_for_accelerators_without_host_callbacks(platform, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu" if platform == "cuda" else "tpu")

    def fun(x):
        return jnp.sum(jnp.tanh(x) ** 2)

    with jax.enable_x64(platform == "cuda"):
        program = jax.jit(lambda key: sbgd.global_minimize(fun, np.ones(6), key=key).x)
        module = jax.export.export(program, platforms=[platform])(KEY).mlir_module()
    shapes = re.findall(r"stablehlo\.tanh .*tensor<([\dx]+)xf", module)
    batches = [math.prod(map(int, shape.split("x"))) // 6 for shape in shapes]
    assert min(batch for batch in batches if batch > 1) >= 256  # The points fill the device.
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|outfeed|infeed)", module)


def test_it_is_never_worse_than_x0_even_with_no_budget():
    def needle(x):
        return bowl(x, 5.0) - 100 * jnp.exp(-1e8 * bowl(x, 0.0))

    assert sbgd.global_minimize(needle, 0.0, key=KEY, spread=9, max_evals=1).fun <= -75


@pytest.mark.parametrize("exchange", [True, False])
def test_the_minima_are_distinct_polished_and_in_order(exchange):
    options = {"key": KEY, "spread": 2, "exchange": exchange}
    result = sbgd.global_minimize(tilted_wells, jnp.zeros(2), **options)
    assert result.n_minima == 4 and np.all(np.isnan(result.minima[4:]))
    minima = np.asarray(result.minima[:4])
    assert len({tuple(np.sign(x)) for x in minima}) == 4
    np.testing.assert_array_equal(minima[0], result.x)
    np.testing.assert_allclose(jax.vmap(jax.grad(tilted_wells))(minima), 0, atol=1e-6)
    np.testing.assert_allclose(result.minima_fun[:4], jax.vmap(tilted_wells)(minima))
    assert np.all(np.diff(result.minima_fun[:5]) >= 0)


@pytest.mark.parametrize(
    ("fun", "dtype"),
    [
        (lambda x: jnp.sum(jnp.abs(x - 0.3)), "float64"),
        (lambda x: 100 + (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2, "float32"),
        (lambda x: 1e10 * x[0] ** 2 + (x[1] - 10) ** 2, "float32"),
        (lambda x: bowl(x, 1e6), "float32"),
    ],
    ids=["kink", "level valley", "stiff", "far"],
)
def test_one_minimum_is_listed_once(fun, dtype):
    result = sbgd.global_minimize(fun, np.zeros(2, dtype), key=KEY, spread=2)
    assert result.success and result.n_minima == 1


def test_an_ill_conditioned_fit_is_polished():
    times = np.linspace(0, 3, 20)

    def misfit(b):
        curve = b[0] * jnp.exp(-b[1] * times) + b[2] * jnp.exp(-b[3] * times)
        return jnp.sum((curve - 2 * np.exp(-times) - np.exp(-1.5 * times)) ** 2)

    result = sbgd.global_minimize(misfit, jnp.full(4, 5.0), key=KEY, spread=5, max_evals=50_000)
    assert result.success and result.fun < 1e-20


@pytest.mark.slow
def test_many_dimensions():
    result = sbgd.global_minimize(
        lambda x: bowl(x) + bowl(x[:9] * 30, 30), jnp.zeros(1500), key=KEY, max_evals=4000
    )
    assert result.fun < 1e-12
