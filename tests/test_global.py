import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbgd_jax as sbgd
from tests.common import KEY, bowl, tilted_wells


def stretched(x, scale, units):
    return scale * sbgd.objectives.rastrigin(6, shift=5)(x / units)


def search(scale=1.0, units=1.0, **options):
    units = np.broadcast_to(units, 6)
    options = {"max_evals": 80_000, "target": -np.inf, **options}
    return sbgd.global_minimize(
        stretched, np.zeros(6), key=KEY, spread=3 * units, args=(scale, units), **options
    )


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("units", [1.0, np.logspace(-7, 8, 6)], ids=["even", "uneven"])
def test_it_is_blind_to_scales(scale, units):
    result = search(scale, units)
    assert result.success
    np.testing.assert_allclose(result.x / units, 5, atol=1e-6)


def test_the_budget_and_the_target_end_it():
    for budget in (10_000, 80_000):
        assert 0.85 * budget < int(search(max_evals=budget).nfev) < 1.05 * budget + 2000
    early = search(target=3.0)
    assert early.status == sbgd.Status.TARGET and early.fun <= 3 and early.nfev < 40_000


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


def test_an_ill_conditioned_fit_is_polished():
    times = np.linspace(0, 3, 20)

    def misfit(b):
        curve = b[0] * jnp.exp(-b[1] * times) + b[2] * jnp.exp(-b[3] * times)
        return jnp.sum((curve - 2 * np.exp(-times) - np.exp(-1.5 * times)) ** 2)

    result = sbgd.global_minimize(misfit, jnp.full(4, 5.0), key=KEY, spread=5, max_evals=50_000)
    assert result.success and result.fun < 1e-20


def test_many_dimensions():
    result = sbgd.global_minimize(
        lambda x: bowl(x) + bowl(x[:9] * 30, 30), jnp.zeros(1500), key=KEY, max_evals=4000
    )
    assert result.fun < 1e-12
