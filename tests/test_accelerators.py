"""What an accelerator would meet, with its plans and schedules carried out on the CPU."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sbgd_jax as sbgd
from benchmarks import gpu_programs, h100
from sbgd_jax._runtime import devices
from sbgd_jax._runtime.cpu.rewriting import equations
from tests.common import bowl, compilations, slow_if, starts

TIMES = np.linspace(0, 4, 30)
ON_GPU = sbgd.Schedule(backend="gpu")  # Trials on the two devices of the tests need to be told.
HIGHEST = (jax.lax.Precision.HIGHEST,) * 2


@pytest.fixture
def on_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def found_in(function, *args, name):
    return [e for e in equations(jax.make_jaxpr(function)(*args)) if e.primitive.name == name]


def working_bytes(function, *shape):
    program = jax.jit(function).lower(jax.ShapeDtypeStruct(shape, "float32")).compile()
    return program.memory_analysis().temp_size_in_bytes


# The dense schedule.


def cliff(x, centre):
    """It has no value on one side, and no finite slope on a line."""
    return jnp.sum(jnp.sqrt(x[0] + 2) + (x - centre) ** 2 + jnp.cos(5 * x))


@pytest.mark.parametrize(
    "options",
    [
        slow_if(False, {"method": sbgd.SBGD(p=1.5, tol_merge=0.7), "history": True}, id="merging"),
        slow_if(True, {"method": sbgd.SBGD(stop="swarm"), "bounds": (-2, 1)}, id="bounds"),
        slow_if(True, {"method": sbgd.SBGD(direction="random", respawn=True)}, id="random"),
        slow_if(True, {"method": sbgd.SBGD(direction=optax.adam(0.3))}, id="optax"),
        slow_if(True, {"method": sbgd.Multistart(optax.adam(0.3))}, id="multistart"),
        slow_if(True, {"method": sbgd.BacktrackingGD(), "max_evals": 300}, id="backtracking"),
        slow_if(True, {"method": sbgd.SBQN()}, id="sbqn"),
    ],
)
def test_the_dense_schedule_takes_the_same_steps_as_the_packed(options):
    given = {"key": 0, "max_steps": 6, "trial_args": starts(7, 3, seed=1), "verify": False}
    dense, packed = (
        sbgd.run_trials(cliff, starts(7, 9, 3), schedule=schedule, **given, **options)
        for schedule in (ON_GPU, sbgd.Schedule(tile=4, polynomials=False))
    )
    for one, other in zip(jax.tree.leaves(dense), jax.tree.leaves(packed), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-8)


@pytest.mark.parametrize(
    ("fun", "shape", "chosen", "dense"),
    [
        (sbgd.objectives.ackley(2), (10_000, 100, 2), None, True),
        (sbgd.objectives.ackley(2), (10_000, 100, 2), False, False),
        (sbgd.objectives.ackley(2), (10, 100_000, 2), None, False),
        (gpu_programs.diffusion, (100, 20, 2), None, False),
    ],
    ids=["cheap", "refused", "too many pairs", "costly"],
)
def test_an_accelerator_packs_only_where_that_pays(fun, shape, chosen, dense, jax_defaults):
    def run(x):
        schedule = sbgd.Schedule(backend="gpu", dense=chosen)
        return sbgd.run_trials(fun, x, schedule=schedule, verify=False, devices=1).x

    program = jax.make_jaxpr(run)(jax.ShapeDtypeStruct(shape, "float32"))
    waits = sum(e.primitive.name in ("while", "cond") for e in equations(program))
    assert (waits <= 3) == dense


def test_two_schedules_at_once_are_refused():
    with pytest.raises(ValueError, match="only one"):
        sbgd.Schedule(serial=True, dense=True)


# Matrix products.

TABLE = starts(20, 3)


class Turning(sbgd.Method):
    def update(self, agents, state, key):
        return agents.positions @ TABLE[:3], state


def residuals(x, y):
    return TABLE @ x - y


def loss(x, y):
    return jnp.sum(jax.jit(residuals)(x, y) ** 2)


def with_own_method(y):
    return sbgd.minimize(loss, jnp.zeros(3), args=(y,), method=Turning(), verify=False).x


def fitted(y):
    return sbgd.least_squares(residuals, jnp.zeros(3), args=(y,), verify=False).x


@pytest.mark.parametrize(
    "solve",
    [
        fitted,
        lambda y: jax.vmap(jax.jit(with_own_method))(jnp.stack([y, y])),
        pytest.param(jax.jacrev(with_own_method), marks=pytest.mark.slow),
    ],
    ids=["fit", "method under vmap", "derivative"],
)
def test_matrix_products_keep_all_digits(solve):
    products = found_in(solve, starts(20), name="dot_general")
    assert {product.params["precision"] for product in products} == {HIGHEST}


def test_a_precision_that_the_user_has_set_stays():
    with jax.default_matmul_precision("high"):
        products = found_in(with_own_method, starts(20), name="dot_general")
    assert {product.params["precision"][0] for product in products} == {jax.lax.Precision.HIGH}


# Memory.


@pytest.mark.slow
def test_many_fits_need_no_more_memory_than_some(on_gpu, jax_defaults):
    fits = gpu_programs.PROGRAMS["2,000 fits"].function
    some, many = working_bytes(fits, 2000, 1000), working_bytes(jax.vmap(fits), 10, 2000, 1000)
    assert some < 4e9 and many < 1.1 * some


@pytest.mark.slow
def test_what_reverse_mode_stores_is_counted(on_gpu, jax_defaults):
    def search(x0):
        return sbgd.global_minimize(gpu_programs.diffusion, x0, verify=False).x

    def swarms(x):
        return sbgd.run_trials(gpu_programs.diffusion, x, schedule=ON_GPU, devices=1).x

    assert working_bytes(search, 2) < 4e9 and working_bytes(swarms, 100, 20, 2) < 4e9


@pytest.mark.slow
def test_fits_in_chunks_are_each_right(on_gpu, monkeypatch):
    def fit(y):
        return sbgd.curve_fit(lambda t, a, b: a * jnp.exp(-b * t), TIMES, y, verify=False)[0]

    monkeypatch.setattr(devices, "_MOST_WORKING_BYTES", 1.5e5)
    truth = starts(2, 7, 2, low=1, high=3)
    curves = truth[..., :1] * np.exp(-truth[..., 1:] * TIMES)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.vmap(fit)))(curves), truth, rtol=1e-5)


@pytest.mark.parametrize("solve", [sbgd.minimize, sbgd.global_minimize])
def test_a_derivative_that_cannot_fit_is_refused(solve):
    def endless(x):
        step = lambda u, _: (jnp.sin(u * x[0]), None)  # noqa: E731
        return jax.lax.scan(step, jnp.ones(10**5), length=10**7)[0].sum()

    with pytest.raises(ValueError, match=r"GB from the steps of a scan.*jax\.checkpoint"):
        jax.eval_shape(lambda x0: solve(endless, x0), jnp.zeros(2))


# The plans of eager calls.


def values_in_the_first_turns(**options):
    counts = []

    def watch(progress):
        counts.append(progress.nfev)
        return len(counts) == 5

    sbgd.global_minimize(sbgd.objectives.rosenbrock(60), np.zeros(60), callback=watch, **options)
    return counts


def test_a_short_deadline_gets_no_more_lanes_than_on_a_cpu(request):
    usual = values_in_the_first_turns(max_seconds=10)
    request.getfixturevalue("on_gpu")
    assert values_in_the_first_turns(max_seconds=10) == usual


def test_a_tiny_fit_compiles_no_more_than_on_a_cpu(request):
    def fit():
        return sbgd.curve_fit(lambda t, a, b: a * jnp.sin(b * t), TIMES, wave)

    wave = 2 * np.sin(3 * TIMES)
    usual = fit()
    request.getfixturevalue("on_gpu")
    with compilations() as compiled:
        found = fit()
    assert found.result.nit > 32 and len(compiled) <= 1
    np.testing.assert_allclose(found[0], usual[0])


def checked(x):
    return bowl(eqx.error_if(x, x[0] > 1.5, "out of range"))


def test_an_objective_with_a_check_is_evaluated_in_batches(on_gpu):
    def search(x0):
        return sbgd.global_minimize(checked, x0, verify=False).x

    def swarms(x):
        return sbgd.run_trials(checked, x, verify=False, schedule=ON_GPU).x

    for program, inputs in ((search, jnp.zeros(2)), (swarms, starts(16, 16, 2))):
        squares = found_in(program, inputs, name="integer_pow")
        assert max(square.outvars[0].aval.size for square in squares) >= 256


def test_a_check_that_fails_in_a_batch_costs_only_its_own_point(on_gpu):
    with pytest.warns(RuntimeWarning, match="out of range"):
        result = sbgd.global_minimize(checked, np.zeros(2), spread=2, max_evals=2000)
    assert result.success and np.allclose(result.x, 1, atol=1e-6)


def test_a_callback_for_every_point_gets_few_lanes(on_gpu):
    def noted(x):
        jax.debug.callback(lambda _: None, x)
        return bowl(x)

    loops = found_in(lambda x0: sbgd.global_minimize(noted, x0).x, jnp.zeros(2), name="scan")
    assert max(loop.params["length"] for loop in loops) <= 128


@pytest.mark.parametrize("constraints", [(), {"type": "ineq", "fun": jnp.sum}], ids=["free", "sqp"])
def test_a_large_fit_leaves_no_batch_of_svds_to_the_library(on_gpu, constraints):
    def fit(table):
        options = {"constraints": constraints, "verify": False}
        return sbgd.least_squares(lambda p: table @ p - 1, jnp.zeros(40), **options).x

    assert all(svd.invars[0].aval.ndim == 2 for svd in found_in(fit, starts(50, 40), name="svd"))


@pytest.mark.slow
def test_a_large_fit_is_right_without_the_library(on_gpu):
    def fit(table):
        return sbgd.least_squares(lambda p: table @ p - 1, jnp.zeros(33), max_evals=300).x

    table = starts(50, 33)
    np.testing.assert_allclose(jax.jit(fit)(table), np.linalg.lstsq(table, np.ones(50))[0])


def test_jax_code_in_a_numpy_function_stays_off_the_programs_device():
    places = set()

    def fun(x):
        places.add(jnp.zeros(1).device)
        return float(np.sum(x**2))

    with jax.default_device(jax.devices()[1]):
        watch = lambda progress: places.clear() if progress.nit == 1 else None  # noqa: E731
        options = {"method": sbgd.CBO(), "max_steps": 3, "verify": False, "callback": watch}
        sbgd.minimize(sbgd.from_numpy(fun), np.zeros(2), n_agents=2, **options)
    assert places == {jax.devices()[0]}


@pytest.mark.parametrize("has_cpu", [True, False])
def test_a_tpu_is_not_asked_for_float64(monkeypatch, has_cpu, jax_defaults):
    seen = set()

    def model(t, a):
        if isinstance(a, jax.core.Tracer):
            seen.add((a.dtype.name, jax.config.jax_default_device))
        return a * t

    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    if not has_cpu:
        monkeypatch.setattr(sbgd._runtime.context, "host_device", lambda: None)
    np.testing.assert_allclose(sbgd.curve_fit(model, TIMES, 2 * TIMES + 1e-3)[0], 2, rtol=1e-3)
    assert seen == {("float64", jax.devices()[0]) if has_cpu else ("float32", None)}


# The check of the programs for an H100, which CI runs in an environment of its own.


def test_the_check_sees_callbacks_and_coarse_products():
    def faults(function):
        return h100.faults_of(jax.jit(function).lower(TABLE).as_text())

    assert faults(lambda a: jnp.matmul(a.T, a, precision="highest")) == []
    assert faults(lambda a: a.T @ a) == ["a product at reduced precision"]
    assert faults(lambda a: jax.pure_callback(np.sin, a, a)) == ["a callback to the host"]


def test_every_program_has_its_limits():
    assert h100.limits().keys() == gpu_programs.PROGRAMS.keys()
