"""Watching, stopping and continuing a global search, and objectives that raise."""

import os
import pickle
import signal
import time
from types import SimpleNamespace
from unittest import mock

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbgd_jax as sbgd
from sbgd_jax import Status
from sbgd_jax._runtime.driver import Pace
from tests.common import KEY, bowl, tilted_wells

RASTRIGIN = sbgd.objectives.rastrigin(6, shift=5)
LONG = 400_000  # A budget for which an eager search compiles its loop.


def search(fun=RASTRIGIN, **options):
    return sbgd.global_minimize(fun, np.zeros(6), **{"key": KEY, "spread": 3, **options})


def test_the_callback_sees_the_best_so_far():
    seen = []
    result = search(callback=seen.append, max_evals=5000)
    nfev, fun = np.array([(now.nfev, now.fun) for now in seen]).T
    assert len(seen) > 10 and np.all(np.diff(nfev) > 0) and np.all(np.diff(fun) <= 0)
    assert nfev[-1] <= int(result.nfev) and fun[-1] >= result.fun
    np.testing.assert_allclose(jax.vmap(RASTRIGIN)(np.array([now.x for now in seen])), fun)


def stop_iteration(now):
    if now.nfev > 1000:
        raise StopIteration


@pytest.mark.parametrize("stop", [lambda now: now.nfev > 1000, stop_iteration])
def test_the_callback_can_stop_it(stop):
    result = search(callback=stop)
    assert result.status == Status.STOPPED and not result.success
    assert 1000 < result.nfev < 1500 and np.isclose(result.fun, RASTRIGIN(result.x))


def test_only_true_stops_it():
    assert search(callback=lambda now: now.nfev, max_evals=2000).nfev > 1800


@pytest.fixture
def compiled_loop():
    """Fails a test whose search has taken all its turns in NumPy."""
    with mock.patch.object(Pace, "took", autospec=True, side_effect=Pace.took) as spy:
        yield
    assert spy.called


def test_a_long_search_gives_one_result_however_fast_the_clock_runs(monkeypatch, compiled_loop):
    results, now = [], time.perf_counter
    for pace in (1e-6, 1e6):
        monkeypatch.setattr(time, "perf_counter", lambda pace=pace: pace * now())
        results.append(search(max_evals=LONG))
    chex.assert_trees_all_equal(*results)
    assert results[0].success and results[0].fun < 1e-12
    assert 0.95 * LONG < int(results[0].nfev) <= LONG


def test_a_long_search_can_be_stopped_and_interrupted(compiled_loop):
    def press(now):
        if now.nit > 200:
            raise KeyboardInterrupt

    stopped = search(max_evals=LONG, callback=lambda now: now.nit > 200)
    with pytest.raises(sbgd.Interrupted) as caught:
        search(max_evals=LONG, callback=press)
    chex.assert_trees_all_equal(caught.value.result, stopped)
    assert stopped.status == Status.STOPPED and np.isclose(stopped.fun, RASTRIGIN(stopped.x))


@pytest.mark.slow
def test_a_long_search_keeps_its_constraints_and_integers(compiled_loop):
    rules = {"type": "ineq", "fun": lambda x: 1.5 - x.sum()}
    options = {"constraints": rules, "integrality": np.array([True, False]), "max_evals": LONG}
    result = sbgd.global_minimize(bowl, np.zeros(2), **options)
    assert result.success and np.allclose(result.x, [1, 0.5])


@pytest.mark.slow
def test_a_long_fit_has_its_errors(compiled_loop):
    data = np.array([1.0, 2, 6])
    result = sbgd.least_squares(lambda mean: mean - data, 0.0, max_evals=LONG)
    assert result.success and np.allclose([result.x, result.stderr], [3, (7 / 3) ** 0.5])


def test_the_time_is_spent_and_the_best_point_polished(monkeypatch):
    clock = SimpleNamespace(ticks=0)
    monkeypatch.setattr(time, "perf_counter", lambda: clock.ticks)

    def tick(now):
        clock.ticks = now.nit / 100

    spent = search(bowl, max_seconds=2, callback=tick)
    assert spent.success and 200 <= spent.nit < 220
    clock.ticks = 0
    short = search(max_seconds=0.03, callback=tick)
    assert short.status == Status.MAX_SECONDS and not short.success and short.nit == 3


@pytest.mark.parametrize("inside", ["callback", "objective"])
def test_ctrl_c_gives_the_best_so_far(inside):
    calls = []

    def press(*_):
        calls.append(None)
        if len(calls) == 30:
            os.kill(os.getpid(), signal.SIGINT)
        return np.zeros(())

    def fun(x):
        return RASTRIGIN(x) + jax.pure_callback(press, x[0], jax.lax.stop_gradient(x))

    with pytest.raises(KeyboardInterrupt) as caught:
        search(fun) if inside == "objective" else search(callback=press)
    result = pickle.loads(pickle.dumps(caught.value)).result
    assert isinstance(caught.value, sbgd.Interrupted) and len(calls) <= 31
    assert result.status == Status.STOPPED and result.nfev > 0
    assert np.isclose(result.fun, RASTRIGIN(result.x))


def test_the_bar_shows_where_asked(capsys):
    search(progress=True, max_evals=8000)
    assert "of 8,000 values" in capsys.readouterr().err
    search(max_evals=8000), search(progress=False, max_evals=8000)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("option", [{"max_seconds": 1}, {"callback": print}, {"progress": True}])
@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_options_that_need_the_host_are_refused_when_traced(option, transform):
    with pytest.raises(ValueError, match=f"{next(iter(option))} needs the host"):
        transform(lambda centre: search(bowl, args=(centre,), **option))(jnp.ones(6))


def test_points_that_raise_count_as_infinite_with_one_warning(caplog):
    def fun(x):
        return bowl(eqx.error_if(x, x[0] < -1, "too far left"))

    with pytest.warns(RuntimeWarning, match="too far left") as caught:
        result = search(fun, max_evals=1000)
    assert len(caught) == 1 and not caplog.records
    assert result.success and np.allclose(result.x, 1)


def test_an_objective_that_always_raises_shows_its_own_error():
    with pytest.raises(Exception, match="never works"):
        search(lambda x: bowl(eqx.error_if(x, x[0] < 1e9, "never works")))


def test_a_search_goes_on_from_the_minima_of_another():
    def fun(x):
        return tilted_wells(x["w"])

    options = {"key": KEY, "bounds": (-2, 2)}
    first = sbgd.global_minimize(fun, {"w": np.ones(2)}, **options)
    assert np.isnan(first.minima["w"]).any()
    again = sbgd.global_minimize(
        fun, {"w": np.ones(2)}, starts=first.minima, max_evals=30, **options
    )
    assert again.fun <= first.fun + 1e-15


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.slow
def test_every_start_is_tried_and_nan_rows_are_not(traced):
    def needle(x):
        return bowl(x) - 1000 * jnp.exp(-1e6 * bowl(x, 7.0))

    starts = np.random.default_rng(0).uniform(-3, 3, (300, 6))
    starts[::2, 3], starts[-1] = np.nan, 7.001

    def solve(starts):
        return search(needle, starts=starts)

    result = (jax.jit(solve) if traced else solve)(starts)
    assert result.success and np.allclose(result.x, 7, atol=1e-6)


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ({"starts": np.zeros((3, 5))}, "starts must be"),
        ({"max_seconds": 0}, "max_seconds must be positive"),
        ({"max_seconds": "1"}, "max_seconds must be one number"),
        ({"progress": "yes"}, "progress must be"),
        ({"callback": 1}, "callback must be"),
    ],
)
def test_a_mistake_is_named(option, words):
    with pytest.raises((ValueError, TypeError), match=words):
        search(**option)
