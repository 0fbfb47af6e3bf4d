"""A search keeps what it has found, and its workers compute what the caller would."""

import importlib
import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import sbgd_jax as sbgd
from tests.common import ROOT

T = np.linspace(0, 4, 30)


def bowl(x):
    return np.sum((x - 1) ** 2)


def search(fun, **options):
    return sbgd.global_minimize(fun, np.zeros(2), bounds=(-5, 5), **{"max_evals": 400, **options})


def test_a_search_that_goes_on_draws_new_points():
    def waves(x, log):
        log.append(x.tobytes())
        return np.sum(x**2 / 9 + np.cos(5 * x))

    first, second = [], []
    cut = search(sbgd.from_numpy(waves), args=(first,))
    search(sbgd.from_numpy(waves), args=(second,), starts=cut.minima)
    assert len(set(first) & set(second)) < 40


@pytest.mark.parametrize("entry_point", [sbgd.global_minimize, sbgd.least_squares])
def test_an_error_carries_the_best_point_even_if_the_function_never_runs_again(entry_point):
    values = []

    def failing(x):
        if len(values) == 60:
            raise OSError("The instrument is gone.")
        values.append(bowl(x))
        return values[-1] if entry_point is sbgd.global_minimize else x - 1

    with pytest.raises(OSError, match="instrument") as caught:
        entry_point(sbgd.from_numpy(failing), np.zeros(2))
    result = caught.value.result
    assert result.status == sbgd.Status.STOPPED and not result.success
    assert result.fun == pytest.approx(min(values), abs=1e-9) == bowl(result.x)


def test_an_error_in_the_callback_carries_the_best_point():
    with pytest.raises(ZeroDivisionError) as caught:
        search(lambda x: jnp.sum((x - 1) ** 2), callback=lambda now: 1 / (now.nfev < 100) < 0)
    np.testing.assert_allclose(caught.value.result.x, 1, atol=1e-3)


def dying():
    parent = os.getpid()

    def simulate(x):
        os.environ["CALLS"] = calls = str(int(os.environ.get("CALLS", 0)) + 1)
        if calls == "90" and os.getpid() != parent:
            os._exit(1)
        return np.sum((x - 1) ** 2)

    return simulate


def test_a_dead_worker_loses_nothing(monkeypatch):
    monkeypatch.setenv("CALLS", "0")
    with pytest.raises(RuntimeError, match="A worker has died") as caught:
        search(sbgd.from_numpy(dying(), workers=2))
    np.testing.assert_allclose(caught.value.result.x, 1, atol=0.01)
    with pytest.warns(RuntimeWarning, match="goes on with new workers"):
        result = search(sbgd.from_numpy(dying(), workers=2, on_error="skip"))
    assert result.success and result.nfev > 350


def test_a_modules_state_that_workers_miss_is_named_and_the_answer_is_right(tmp_path, monkeypatch):
    (tmp_path / "rig.py").write_text("GAIN = 1.0\ndef model(t, a):\n    return GAIN * a * t\n")
    monkeypatch.syspath_prepend(tmp_path)
    rig = importlib.import_module("rig")
    monkeypatch.setitem(sys.modules, "rig", rig)
    rig.GAIN = 3.0
    with pytest.warns(RuntimeWarning, match="other values in the workers"):
        fit = sbgd.curve_fit(rig.model, T, 6 * T + 0.01 * np.cos(9 * T), workers=2, max_evals=200)
    assert fit[0] == pytest.approx(2, abs=0.01)


def test_an_exception_keeps_its_class_and_fields():
    class Diverged(Exception):
        def __init__(self, step, size):
            super().__init__(f"at step {step}")
            self.size = size

    def simulate(x):
        raise Diverged(7, 1e9)

    with pytest.raises(Diverged, match="at step 7") as caught:
        search(sbgd.from_numpy(simulate, workers=2))
    assert caught.value.size == 1e9


def test_a_pool_of_threads_keeps_float64():
    code = """
from concurrent.futures import ThreadPoolExecutor
import jax.numpy as jnp, numpy as np, sbgd_jax as sbgd
def model(t, a):
    assert jnp.asarray(a).dtype == np.float64
    return a * t
with ThreadPoolExecutor(2) as pool:
    sbgd.curve_fit(sbgd.from_numpy(model, workers=pool.map), [1, 2, 3], [2, 4, 7], max_evals=300)
"""
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True, timeout=120)


def test_a_map_that_caches_equal_calls_hides_no_noise():
    rng, cache = np.random.default_rng(0), {}

    def like_dasks(job, points, pure=True):
        return [cache.setdefault(x.tobytes(), job(x)) if pure else job(x) for x in points]

    noisy = sbgd.from_numpy(lambda x: bowl(x) + rng.normal(0, 0.1), workers=like_dasks)
    assert search(noisy, max_evals=2000).status == sbgd.Status.NOISY


def test_the_workers_of_a_numpy_model_import_no_jax_and_reserve_no_memory():
    parent = os.getpid()

    def model(t, a):
        if os.getpid() != parent:
            assert "jax" not in sys.modules
            assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
        return a * t

    options = {"sigma": np.eye(30), "workers": 2, "max_evals": 200, "jac": lambda t, a: t[:, None]}
    assert sbgd.curve_fit(model, T, 2 * T + 0.01 * np.cos(9 * T), **options).result.success


def test_a_script_says_that_it_waits_for_the_compiler():
    code = """
import time, jax, jax.numpy as jnp, sbgd_jax as sbgd
compile = jax.stages.Lowered.compile
def slowly(self, *options):
    if "_compiled_turns" in self.as_text()[:200]:
        import _thread
        _thread.interrupt_main()
        time.sleep(4)
        raise SystemExit
    return compile(self, *options)
jax.stages.Lowered.compile = slowly
sbgd.global_minimize(lambda x: jnp.sum(jnp.cos(x)), jnp.zeros(2), max_evals=10**7)
"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, timeout=120
    )
    assert "Interrupted" in done.stderr and "waiting for XLA" in done.stderr
