"""Success means a minimum, in every entry point and whatever the units."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import sbgd_jax as sbgd
from benchmarks import known_minima
from sbgd_jax import Status
from tests.common import KEY, bowl, slow_if, starts


def stiff(x):
    return 1e6 * x[0] ** 2 + (x[1] - 10) ** 2


def wall(x):
    return jnp.where(bowl(x, 0.0) < 1, x[0] + 2 * x[1], jnp.inf)


# Each with its start and its least value, or None if it has no minimum that can be shown.
CASES = {
    "stiff": (stiff, [1, 0], 0),
    "ridge": (lambda x: 10 * abs(x[0] - x[1]) + (x[0] + x[1] - 20) ** 2 / 100, [0, 0], 0),
    "cusp": (lambda x: jnp.sum(jnp.sqrt(abs(x - 0.3))), [1, 1], 0),
    "mixed sizes": (lambda x: bowl(x * jnp.array([1e9, 1e-9])), [0, 0], 0),
    "tiny optimum": (lambda x: (jnp.log10(x[0]) + 12) ** 2 + x[1] ** 2, [0.5, 1], 0),
    "penalty": (lambda x: x.sum() + 1e6 * jnp.maximum(bowl(x, 0.0) - 1, 0), [-1, 0], -(2**0.5)),
    "saddle": (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], 0),
    "circle": (lambda x: (bowl(x, 0.0) - 1) ** 2, [2, 1], 0),
    "plateau": (lambda x: jnp.sum(jnp.maximum(1 - x, 0) ** 2), [-5, -5], 0),
    "slope": (lambda x: 1e5 * x[0] ** 2 + 1e-9 * x[1], [1, 0], None),
    "logarithm": (lambda x: -jnp.log1p(bowl(x, 0.0)), [1, 1], None),
    "asymptote": (lambda x: 1 + jnp.exp(-x[0]) + x[1] ** 2, [0, 1], None),
    "underflow": (lambda x: jnp.sum(jnp.exp(-x)), [-9, -9], None),
    "wall": (wall, [-0.9, 0], None),
    "overflow": (lambda x: (0 * x[0] * jnp.exp(-x[1])) ** 2 + x[1], [0, 0], None),
    "root": (lambda x: x[0] ** 1.5 + x[0], [1, 0], 0),
}
each_case = pytest.mark.parametrize("name", CASES)


def case(x, which):
    return jax.lax.switch(which, [fun for fun, _, _ in CASES.values()], x)


def solve(entry_point, name, **options):
    _, x0, least = CASES[name]
    return entry_point(
        case, np.array(x0, float), key=KEY, args=(list(CASES).index(name),), **options
    ), least


@each_case
@pytest.mark.parametrize("entry_point", [sbgd.minimize, sbgd.global_minimize])
def test_the_defaults_find_the_minimum_or_say_that_there_is_none(entry_point, name):
    # A lone agent stays on the saddle's ridge.
    budget = 60_000 if name == "penalty" else 10_000
    options = {"n_agents": 1} if entry_point is sbgd.minimize else {"max_evals": budget}
    if name == "penalty" and entry_point is sbgd.minimize:
        # Its finish takes 30,000 to 32,000 values, as rounding has it, of the default's 32,000.
        options["max_steps"] = 2000
    result, least = solve(entry_point, name, **options)
    if least is None:
        assert result.status == (
            Status.BAD_STEP if name in ("wall", "overflow") else Status.UNBOUNDED
        )
    else:
        assert result.success and result.fun <= least + 1e-3


@each_case
@pytest.mark.slow
def test_sbqn_finds_the_minimum_or_says_that_there_is_none(name):
    result, least = solve(sbgd.minimize, name, method=sbgd.SBQN())
    if least is None:
        at_an_edge = name in ("wall", "overflow")
        assert result.status == (Status.BAD_STEP if at_an_edge else Status.UNBOUNDED)
    else:
        assert result.success and result.fun <= least + 1e-3


@each_case
@pytest.mark.parametrize("method", [sbgd.SBGD(), slow_if(True, sbgd.Multistart(optax.adam(0.1)))])
def test_the_papers_stop_rule_alone_is_no_success(method, name):
    result, least = solve(sbgd.minimize, name, method=method)
    assert not result.success or (least is not None and result.fun <= least + 0.05)
    assert result.success or name not in ("circle", "plateau") or not method.descends


def test_the_test_changes_no_iterate_and_no_count():
    method = sbgd.SBGD(p=2, stop="swarm")
    tested = sbgd.run(stiff, starts(4, 2), method=method)
    untested = sbgd.run(
        stiff, starts(4, 2), method=method.replace(tol_residual=0), max_steps=tested.nit
    )
    assert (tested.status, untested.status) == (Status.BAD_STEP, Status.MAX_STEPS)
    assert (tested.nfev, tested.njev, *tested.x) == (untested.nfev, untested.njev, *untested.x)


@pytest.mark.parametrize(
    "name", ["ackley", slow_if(True, "rastrigin"), slow_if(True, "flat_basins")]
)
def test_no_false_alarms_on_the_papers_functions(name):
    fun = getattr(sbgd.objectives, name)()
    result = sbgd.monte_carlo(fun, -3, 3, key=KEY, n_trials=200, n_agents=20)
    found = np.max(np.abs(result.x - fun.minimizer[None]), axis=1) < 1e-3
    assert found.sum() > 50 and np.all(result.success[found])


@pytest.mark.slow
def test_finishing_is_one_more_iteration_within_the_limits():
    def finished(max_steps=1000, max_evals=10**6):
        limits = {"max_steps": max_steps, "max_evals": max_evals}
        return sbgd.minimize(stiff, [1.0, 0], key=KEY, **limits)

    swarm = sbgd.minimize(stiff, [1.0, 0], key=KEY, method=sbgd.SBGD(p=2, stop="swarm"))
    whole = finished()
    assert (
        whole.success
        and whole.fun < 1e-12
        and whole.nit == swarm.nit + 1
        and whole.nfev > swarm.nfev
    )
    assert whole.fun == whole.swarm.heights.min()
    no_step, few_values = (
        finished(max_steps=int(swarm.nit)),
        finished(max_evals=int(swarm.nfev) + 4),
    )
    assert (no_step.status, no_step.nit) == (Status.MAX_STEPS, swarm.nit)
    assert few_values.status == Status.MAX_EVALS and few_values.nfev <= swarm.nfev + 4


@pytest.mark.slow
def test_the_history_and_the_callback_see_the_finish():
    seen = []
    result = sbgd.minimize(stiff, [1.0, 0], key=KEY, history=True, callback=seen.append)
    assert len(seen) == result.nit and seen[-1].fun == result.fun == result.history.fun[result.nit]
    assert result.history.fun[result.nit - 1] > 1 > result.fun


@pytest.mark.slow
@pytest.mark.parametrize("callback", [None, lambda x: None])
def test_scipys_interface_finishes_too(callback):
    result = scipy.optimize.minimize(stiff, [1.0, 0], method=sbgd.scipy_method, callback=callback)
    assert result.success and np.allclose(result.x, [0, 10])


@pytest.mark.slow
def test_a_stiff_valley_in_many_dimensions():
    def valley(x):
        return 1e8 * bowl(x[1:], 0.0) + (x[0] - 10) ** 2

    options = {"key": KEY, "n_agents": 2}
    assert sbgd.minimize(valley, np.ones(300), **options).fun < 1e-9
    assert (
        sbgd.minimize(valley, np.ones(300), method=sbgd.SBGD(), **options).status == Status.BAD_STEP
    )


@pytest.mark.slow
def test_a_deep_well_is_not_unbounded():
    def well(x):
        return -1e20 * jnp.exp(-bowl(x))

    x0 = np.zeros(2, "float32")
    for entry_point in (sbgd.minimize, sbgd.global_minimize):
        result = entry_point(well, x0, key=KEY)
        assert result.success and np.allclose(result.x, 1, atol=1e-3)
    assert sbgd.run(well, x0[None]).status == Status.BAD_STEP


@pytest.mark.parametrize(
    ("optimizer", "arrives"),
    [
        (optax.sgd(optax.linear_schedule(0.0, 0.1, 300)), True),
        slow_if(True, optax.sgd(optax.linear_schedule(1e-9, 0.1, 300)), True),
        (optax.MultiSteps(optax.sgd(0.1), 3), True),
        (optax.sgd(optax.exponential_decay(0.01, 5, 0.5)), False),
        slow_if(True, optax.sgd(optax.linear_schedule(0.01, 0.0, 5)), False),
    ],
)
def test_a_step_of_zero_is_neither_convergence_nor_failure(optimizer, arrives):
    result = sbgd.run(bowl, [[5.0], [6.0]], method=sbgd.Multistart(optimizer), patience=2)
    assert bool(result.success) == arrives == bool(abs(result.x[0] - 1) < 1e-2)


@pytest.mark.slow
def test_coming_to_rest_at_an_overflow_is_no_success():
    method = sbgd.Multistart(optax.sgd(0.8))
    result = sbgd.run_trials(sbgd.objectives.flat_basins(), starts(30, 1, 1), method=method)
    gone = np.abs(result.x[:, 0]) > 1e100
    assert gone.sum() > 20 and not np.any(result.success[gone])


def test_a_stepper_that_diverges_leaves_minimize_at_its_best_start():
    method = sbgd.Multistart(optax.sgd(1.1))
    result = sbgd.minimize(bowl, [1.5], key=KEY, method=method, max_steps=30)
    assert result.fun == bowl(result.x) <= 0.25 and not result.success


PAPERS = partial(sbgd.minimize, method=sbgd.SBGD())
OPTIMIZERS = {"minimize": sbgd.minimize, "global_minimize": sbgd.global_minimize, "SBGD()": PAPERS}
each_optimizer = pytest.mark.parametrize(
    ("name", "dtype"),
    [
        slow_if((name, dtype) != ("minimize", "float32"), name, dtype)
        for name in OPTIMIZERS
        for dtype in ("float32", "float64")
    ],
)


def in_its_own_units(known):
    ones = np.ones_like(known.unit)
    points = {"minimizer": known.minimizer / known.unit, "x0": known.x0 / known.unit}
    return known._replace(**points, unit=ones, spread=ones, scale=np.ones_like(known.scale))


def solve_known(optimizer, known, seed):
    """Whatever else holds, no success is false and no derivative is wrong."""
    with jax.numpy_dtype_promotion("standard"):
        slopes, (x, success, status, _) = jax.device_get(
            known_minima.solve(optimizer, known, jax.random.key(seed))
        )
    near = 0.05 if optimizer is PAPERS else known_minima.NEAR
    assert not success or known_minima.distance(x, known) <= near, seed
    assert not known_minima.has_wrong_derivative(slopes, x, known), seed
    return slopes, x, success, status


def has_arrived(x, status, known):
    """The paper's method is held to its own stop rule, and may fail away from a minimum."""
    off = np.max(np.abs(x - known.minimizer) / known.unit)
    height = known_minima.height(np.float64(x), known_minima.Known(*map(np.float64, known)))
    is_low = height < 1e-6 * known_minima.height(known.x0, known)
    return off < 1e-3 and is_low and status != Status.MAX_STEPS


def false_failures(optimizer, dtype):
    for seed in range(60):
        known = known_minima.draw(seed, 3, dtype)
        if optimizer is PAPERS:  # It is judged beside its starts, so those have the right units.
            known = known._replace(spread=known.unit)
        _, x, success, status = solve_known(optimizer, known, seed)
        if not success and (optimizer is not PAPERS or has_arrived(x, status, known)):
            yield seed


def missing_derivatives(optimizer, dtype):
    """Among smooth problems that are well within the condition numbers of docs/trust.md."""
    for seed in range(40):
        known = known_minima.draw(seed, 3, dtype)
        power = 0.1 if optimizer is PAPERS else 0.25 if dtype == "float32" else 1
        known = known._replace(kinks=0 * known.kinks, squares=known.squares**power)
        if optimizer is PAPERS:  # Its steps have a fixed scale.
            known = in_its_own_units(known)
        if not np.isfinite(solve_known(optimizer, known, seed)[0]).all():
            yield seed


@each_optimizer
def test_random_problems_with_known_minimizers(name, dtype):
    assert len(list(false_failures(OPTIMIZERS[name], dtype))) <= 1
    # In float32, an offset or a far minimizer can leave too few digits to show a curvature.
    assert len(list(missing_derivatives(OPTIMIZERS[name], dtype))) <= 4 * (dtype == "float32")
