"""One search on several workers or devices."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sbgd_jax as sbgd
from sbgd_jax._problem.numpy.workers import width_of
from tests.common import slow_if, tilted_wells

BEST = -1.0298959


def wells(x):
    return np.sum((x**2 - 1) ** 2 + x / 4)


def search(fun, **options):
    return sbgd.global_minimize(fun, np.ones(3), spread=3, **{"max_evals": 1500, **options})


class Batches:
    """A map that takes no time, and counts the rounds of eight workers."""

    num_workers = 8

    def __init__(self):
        self.calls = self.rounds = 0

    def __call__(self, job, points):
        self.calls, self.rounds = self.calls + len(points), self.rounds - (-len(points) // 8)
        return map(job, points)


@pytest.mark.parametrize("jac", [None, lambda x: 4 * x * (x**2 - 1) + 0.25])
def test_the_search_widens_to_fill_its_workers_and_keeps_its_budget(jac):
    seen, batches = [], Batches()
    result = search(sbgd.from_numpy(lambda x: (seen.append(x), wells(x))[1], jac, workers=batches))
    assert result.success and np.allclose(result.x, BEST, atol=1e-6)
    assert len(seen) == result.nfev <= 1500 and batches.calls > 5 * batches.rounds


def test_processes_take_a_lambda_give_the_answer_of_any_map_and_end():
    parent = os.getpid()
    here = []

    def fun(x):
        if os.getpid() == parent:
            here.append(x)
        return np.sum((x**2 - 1) ** 2 + x / 4)

    result = search(sbgd.from_numpy(lambda x: fun(x), workers=2), max_evals=300)
    assert multiprocessing.active_children() == [] and len(here) == 1  # It is to compare with.
    with ThreadPoolExecutor(2) as threads:
        same = search(sbgd.from_numpy(wells, workers=threads.map), max_evals=300)
    assert result.fun == same.fun and np.array_equal(result.x, same.x)


@pytest.mark.slow
def test_the_map_of_plain_processes_takes_a_lambda_too():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        result = search(sbgd.from_numpy(lambda x: x @ x, workers=pool.map), max_evals=300)
    assert result.fun < 1e-12


def test_a_map_may_give_futures_and_serve_a_fit_with_constraints():
    with ThreadPoolExecutor(2) as pool:

        def futures(job, points):
            return [pool.submit(job, point) for point in points]

        rule = {"type": "ineq", "fun": sbgd.from_numpy(lambda x: 1 - x[0], workers=futures)}
        residuals = sbgd.from_numpy(lambda x: np.r_[x - 2, x[1] - 4], workers=futures)
        fit = sbgd.least_squares(residuals, [0.5, 0.5], constraints=rule, max_evals=500)
    assert fit.success and np.allclose(fit.x, [1, 3])


def test_an_error_comes_back_with_its_traceback_and_leaves_no_process():
    def failing(x):
        return 1 / int(x[0] > 0)

    with pytest.raises(ZeroDivisionError) as caught:
        search(sbgd.from_numpy(failing, workers=2))
    assert "in failing" in caught.value.__notes__[0] and multiprocessing.active_children() == []


def test_an_error_can_be_skipped():
    fun = sbgd.from_numpy(
        lambda x: wells(x) if x[0] > 0 else {}[0], workers=Batches(), on_error="skip"
    )
    with pytest.warns(RuntimeWarning, match="KeyError"):
        assert np.allclose(search(fun).x[1:], BEST, atol=1e-6)


def test_a_worker_that_dies_is_not_skipped():
    with pytest.raises(Exception, match="unexpectedly terminated"):
        search(sbgd.from_numpy(lambda x: os._exit(1), workers=2, on_error="skip"))
    assert multiprocessing.active_children() == []


def test_ctrl_c_gives_the_best_so_far_and_leaves_no_process():
    def interrupt(progress):
        if progress.nfev > 30:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(sbgd.Interrupted) as caught:
        search(sbgd.from_numpy(lambda x: x @ x, workers=2), callback=interrupt)
    assert caught.value.result.fun < 3 and multiprocessing.active_children() == []


def test_what_cannot_be_sent_is_named():
    with pytest.raises(TypeError, match="can be pickled"):
        search(sbgd.from_numpy(lambda x, _: x @ x, workers=2), args=(threading.Lock(),))
    assert multiprocessing.active_children() == []


def test_traced_code_warns_that_it_has_no_workers():
    fun = sbgd.from_numpy(wells, workers=2)
    with pytest.warns(RuntimeWarning, match="workers needs an eager call"):
        jax.eval_shape(lambda x: sbgd.init(fun, x), np.ones((2, 3)))


def test_the_width_is_read_from_the_map():
    with ThreadPoolExecutor(3) as pool:
        assert [width_of(w) for w in (None, map, 5, pool.map, lambda *_: ())] == [1, 1, 5, 3, 8]


@pytest.mark.parametrize(
    ("workers", "error"), [(0, ValueError), (2.5, TypeError), (True, TypeError)]
)
def test_a_bad_count_is_refused(workers, error):
    with pytest.raises(error, match="workers must be"):
        sbgd.from_numpy(wells, workers=workers)


def looped(x):
    """A loop, which a CPU takes point by point."""
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, tilted_wells(x)), (0, 0.0))[
        1
    ]


@pytest.mark.parametrize(
    ("fun", "jitted"), [(tilted_wells, False), (looped, False), slow_if(True, looped, True)]
)
def test_devices_share_a_search(fun, jitted):
    def solve(key):
        return search(fun, devices=2, key=key, max_evals=4000)

    result = (jax.jit(solve) if jitted else solve)(jax.random.key(0))
    assert result.success and np.allclose(result.x, BEST, atol=1e-6)


def test_devices_pass_over_points_at_which_a_check_raises():
    def checked(x):
        return tilted_wells(equinox.error_if(x, x[0] > 2, "too far"))

    with pytest.warns(RuntimeWarning, match="fun raised at"):
        assert np.allclose(search(checked, devices=2, max_evals=800).x[0], BEST, atol=1e-5)


def test_devices_serve_a_fit_whose_data_lie_on_one_of_them():
    y = jax.device_put(jnp.arange(5.0), jax.devices()[1])
    fit = sbgd.least_squares(
        lambda p, y: p[0] * np.arange(5.0) - 2 * y, [1.0], args=(y,), devices=2
    )
    assert fit.success and np.allclose(fit.x, 2)


def test_devices_are_refused_for_numpy_code():
    with pytest.raises(ValueError, match="from_numpy\\(workers=\\)"):
        search(sbgd.from_numpy(wells), devices=2)
