"""Time the library on one core beside scalar C, a plain masked vmap and the bare evaluations."""

import argparse
import sys
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sbgd_jax as sbgd
from benchmarks import masked, scalar, scaling
from benchmarks.timing import (
    alone,
    fastest,
    geometric_mean,
    machine,
    peak_megabytes,
    print_head,
    print_row,
    timed,
)
from benchmarks.workloads import OTHER_WORKLOADS, WORKLOADS, Workload

_ALL = WORKLOADS | OTHER_WORKLOADS
_LEAST_AGREEMENT = {"float64": 0.95, "float32": 0.5}


def _limit(workload: Workload, dtype: str, n_values: int, n_gradients: int) -> float:
    """The seconds for just the needed evaluations, at the best of several vector lengths."""
    seconds = 0.0
    for function, count in ((workload.fun, n_values), (jax.grad(workload.fun), n_gradients)):
        rates = []
        for numbers in (1 << 11, 1 << 14):
            shape = (1 << 21) // numbers, workload.dim, max(numbers // workload.dim, 1)
            points = jnp.asarray(np.random.default_rng(0).uniform(*workload.box, shape), dtype)
            evaluate = jax.jit(partial(jax.lax.map, jax.vmap(function, -1, -1)))
            rates.append(fastest({"": partial(evaluate, points)}, 4)[""] / (shape[0] * shape[2]))
        seconds += count * min(rates)
    return seconds


def measure(name: str, dtype: str, with_masked: bool) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", dtype == "float64")
    workload = _ALL[name]
    host_starts = workload.starts(dtype)
    starts = jnp.asarray(host_starts)
    lowered = jax.jit(partial(sbgd.run_trials, workload.fun, method=workload.method)).lower(starts)
    compile_time, library = timed(lowered.compile)
    result = jax.block_until_ready(library(starts))
    figures = {"compile": compile_time, "memory": peak_megabytes()}

    in_c = partial(scalar.build(workload, dtype), host_starts)
    figures |= fastest({"library": partial(library, starts), "C": in_c}, 5)
    ends, counts = in_c()

    def agreement(x: jax.Array) -> float:
        miss = np.max(np.abs(np.asarray(x) - ends), axis=1)
        # The stop rule pins an end down no further. In float32 rounding parts the paths early,
        # so only the basin is compared.
        near = 10 * workload.method.tol_residual if dtype == "float64" else 0.25
        return float(np.mean(miss <= near))

    figures["agreement"] = agreement(result.x)
    figures["limit"] = _limit(workload, dtype, *counts[:, 1:].sum(axis=0, dtype=np.int64))
    figures["ns"] = 1e9 * figures["C"] / counts[:, 1].sum(dtype=np.int64)
    if with_masked:
        plain = jax.jit(partial(masked.run, workload.fun, workload.method)).lower(starts).compile()
        figures["masked"], x = timed(partial(plain, starts))
        figures["agreement"] = min(figures["agreement"], agreement(x))
    return figures


def compare(names: list[str], dtype: str, with_masked: bool) -> bool:
    """Print a table, and return whether the programs agree."""
    rivals = ["C", "masked"] if with_masked else ["C"]
    print_head(
        f"{dtype}, one core",
        *("workload", "seconds", *(f"times {rival}" for rival in rivals), "share of limit"),
        *("C, ns a value", "same end", "compile, s", "peak MB"),
    )
    ratios, agree = [], True
    for name in names:
        row = alone(measure, name, dtype, with_masked)
        ratios.append([row[rival] / row["library"] for rival in rivals])
        agree &= row["agreement"] >= _LEAST_AGREEMENT[dtype]
        shares = f"{row['limit'] / row['library']:.0%}", row["ns"], f"{row['agreement']:.1%}"
        print_row(name, row["library"], *ratios[-1], *shares, row["compile"], round(row["memory"]))
    print_row("geometric mean", "", *map(geometric_mean, np.transpose(ratios)), *[""] * 5)
    return agree


def main() -> None:
    parts = ("float64", "float32", "other", *scaling.PARTS)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--workloads", nargs="+", choices=_ALL, default=list(WORKLOADS))
    parser.add_argument("--no-masked", action="store_true", help="skip the slowest baseline")
    options = parser.parse_args()
    print(alone(machine))
    agree = True
    for part in options.parts:
        if part in scaling.PARTS:
            scaling.PARTS[part](options.workloads)
        elif part == "other":
            agree &= compare(list(OTHER_WORKLOADS), "float64", with_masked=False)
        else:
            agree &= compare(options.workloads, part, not options.no_masked)
    if not agree:
        sys.exit("The programs disagree on too many trials: see the column 'same end'.")


if __name__ == "__main__":
    main()
