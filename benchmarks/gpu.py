"""Check a GPU's answers against the CPU's, and time the six workloads on both."""

import argparse
import contextlib
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import sbgd_jax as sbgd
from benchmarks.timing import fastest, machine, print_head, print_row, timed
from benchmarks.workloads import WORKLOADS, Workload, rastrigin

# Rounding parts the paths of some trials, so an end in float64 is the same in most but not in all.
_LEAST_SAME_ENDS = 0.9
_MOST_ERRORS = 4  # Two success rates may differ by so many standard errors.
_FIT_DIGITS = 1e-4  # float32 gives more than these, and TF32 fewer.


class Side(NamedTuple):
    """Where a program runs, and what the library plans for."""

    device: jax.Device
    backend: str

    @contextlib.contextmanager
    def chosen(self) -> Iterator[None]:
        is_real = self.device.platform == self.backend
        pretence = mock.patch("jax.default_backend", lambda: self.backend)
        with jax.default_device(self.device) if is_real else pretence:
            yield

    def trials(self, workload: Workload, starts: np.ndarray, **options: Any) -> Callable[[], Any]:
        """A call that gives the ends of a workload."""
        options = {"method": workload.method, "devices": [self.device], **options}
        options["schedule"] = sbgd.Schedule(backend=self.backend)
        run = jax.jit(lambda x: sbgd.run_trials(workload.fun, x, key=0, **options).x)
        return partial(run, jax.device_put(starts, self.device))


def _rates_agree(workload: Workload, ends: list[np.ndarray]) -> tuple[list[str], bool]:
    one, other = (np.mean(workload.is_solved_at(x)) for x in ends)
    error = np.sqrt((one * (1 - one) + other * (1 - other)) / len(ends[0])) + 1 / len(ends[0])
    return [f"{one:.1%}", f"{other:.1%}"], abs(one - other) <= _MOST_ERRORS * error


def _workloads(sides: tuple[Side, Side], dtype: str, share: float) -> bool:
    heads = "first call", "seconds", "CPU's seconds", "same end", "success", "CPU's success"
    print_head(f"SBGD in {dtype}; the CPU has one core", "workload", *heads, "right")
    all_right = True
    for name, workload in WORKLOADS.items():
        starts = workload.starts(dtype)[: max(int(share * workload.n_trials), 1)]
        runs = {place: side.trials(workload, starts) for place, side in enumerate(sides)}
        firsts, ends = zip(*map(timed, runs.values()), strict=True)
        ends = list(map(np.asarray, ends))
        same = np.mean(abs(ends[0] - ends[1]).max(1) <= 10 * workload.method.tol_residual)
        rates, right = _rates_agree(workload, ends)
        right &= dtype == "float32" or same >= _LEAST_SAME_ENDS
        print_row(name, firsts[0], *fastest(runs).values(), f"{same:.1%}", *rates, right)
        all_right &= right
    return all_right


def _other_methods(sides: tuple[Side, Side], share: float) -> bool:
    print_head("Rastrigin in 4 dimensions", "method", "success", "CPU's success", "right")
    workload, all_right = Workload(rastrigin, 4, 16, max(int(share * 1000), 1), shift=1), True
    for method in (sbgd.SBQN(), sbgd.CBO()):
        run = partial(Side.trials, workload=workload, starts=workload.starts("float32"))
        ends = [np.asarray(run(side, method=method, max_steps=60)()) for side in sides]
        rates, right = _rates_agree(workload, ends)
        print_row(type(method).__name__, *rates, right)
        all_right &= right
    return all_right


def _searches(sides: tuple[Side, Side]) -> bool:
    """Each has one answer, which is of the order of 1."""
    random = np.random.default_rng(0)
    table, data = (random.normal(size=shape).astype("float32") for shape in ((200, 40), (4, 200)))
    data += table.sum(1)

    def linear_fit(y: jax.Array) -> jax.Array:
        return sbgd.least_squares(lambda p: table @ p - y, jnp.zeros(40), max_evals=500).x

    def wells(x: Any) -> Any:
        return ((x**2 - 1) ** 2 + x / 4).sum()

    def with_a_callback() -> jax.Array:
        fun = sbgd.from_numpy(wells, jac=lambda x: 4 * x * (x**2 - 1) + 1 / 4)
        return sbgd.minimize(fun, np.zeros(2), spread=2, n_agents=16).x

    calls: dict[str, Callable[[], Any]] = {
        "linear fits under vmap": lambda: jax.jit(jax.vmap(linear_fit))(data),
        "an eager search": lambda: sbgd.global_minimize(wells, np.zeros(5), spread=2).x,
        "a swarm on a NumPy function": with_a_callback,
    }
    print_head("Other calls in float32", "call", "largest difference from the CPU", "right")
    all_right = True
    for name, call in calls.items():
        answers = []
        for side in sides:
            jax.clear_caches()  # A trace that JAX has kept would have the other side's plan.
            with side.chosen():
                answers.append(np.asarray(call()))
        difference = float(abs(answers[0] - answers[1]).max())
        # A minimum's place is known to the root of the precision of its value.
        right = difference <= (_FIT_DIGITS if "fits" in name else _FIT_DIGITS**0.5)
        print_row(name, difference, right)
        all_right &= right
    return all_right


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    pretend = "run a GPU's plans on the CPU, with a tenth of the trials, to try this command"
    parser.add_argument("--pretend", action="store_true", help=pretend)
    pretends = parser.parse_args().pretend
    if jax.default_backend() != ("cpu" if pretends else "gpu"):
        sys.exit("This needs a GPU and the extra [cuda], or else --pretend and no GPU.")
    sides = Side(jax.devices()[0], "gpu"), Side(jax.devices("cpu")[0], "cpu")
    print(machine())
    checks, share = [], 0.1 if pretends else 1
    for dtype in ("float32", "float64"):
        with jax.enable_x64(dtype == "float64"):
            checks.append(_workloads(sides, dtype, share))
    with jax.enable_x64(False):
        checks += [_other_methods(sides, share), _searches(sides)]
    sys.exit(None if all(checks) else "Some answers differ: see the column 'right'.")


if __name__ == "__main__":
    main()
