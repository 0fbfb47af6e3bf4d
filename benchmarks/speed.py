"""Time the library beside the faster of two builds of scalar C, and a plain masked vmap."""

import argparse
import sys
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sbgd_jax as sbgd
from benchmarks import masked, scalar, scaling, waiting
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
from benchmarks.workloads import OTHER_WORKLOADS, WORKLOADS

_ALL = WORKLOADS | OTHER_WORKLOADS
_OTHER_COLUMNS = "same end", "success", "C's success", "peak MB"
_LEAST_AGREEMENT = {"float64": 0.95, "float32": 0.5}


def measure(name: str, dtype: str, with_masked: bool) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", dtype == "float64")
    workload = _ALL[name]
    host_starts = workload.starts(dtype)
    starts = jnp.asarray(host_starts)
    # The C has no test of the end points, so its rival has none either.
    run = partial(sbgd.run_trials, workload.fun, method=workload.method)
    library, tested = jax.jit(partial(run, verify=False)), jax.jit(run)
    result, in_c = jax.block_until_ready(library(starts)), scalar.both_builds(workload, host_starts)
    figures = {"memory": peak_megabytes()}
    ours = {"library": partial(library, starts), "tested": partial(tested, starts)}
    figures |= fastest(ours | in_c, 7)
    figures["best C"], (ends, _) = min(figures[kind] for kind in in_c), in_c["plain"]()

    def agreement(x: jax.Array) -> float:
        miss = np.max(np.abs(np.asarray(x) - ends), axis=1)
        # The stop rule pins an end down no further. In float32 rounding parts the paths early,
        # so only the basin is compared.
        near = 10 * workload.method.tol_residual if dtype == "float64" else 0.25
        return float(np.mean(miss <= near))

    figures["agreement"] = agreement(result.x)
    figures["success"] = [np.mean(workload.is_solved_at(np.asarray(x))) for x in (result.x, ends)]
    if with_masked:
        plain = jax.jit(partial(masked.run, workload.fun, workload.method)).lower(starts).compile()
        figures["masked"], x = timed(partial(plain, starts))
        figures["agreement"] = min(figures["agreement"], agreement(x))
    return figures


def compare(names: list[str], dtype: str, with_masked: bool) -> bool:
    """Print a table, and return whether the programs agree."""
    rivals = {"best C": "times best C", "plain": "times plain C", "tested": "time with the test"}
    rivals |= {"masked": "times masked"} if with_masked else {}
    print_head(f"{dtype}, one core", "workload", "seconds", *rivals.values(), *_OTHER_COLUMNS)
    ratios, agree = [], True
    for name in names:
        row = alone(measure, name, dtype, with_masked)
        ratios.append([row[rival] / row["library"] for rival in rivals])
        agree &= row["agreement"] >= _LEAST_AGREEMENT[dtype]
        same = f"{row['agreement']:.1%}"
        success = (f"{share:.1%}" for share in row["success"])
        print_row(name, row["library"], *ratios[-1], same, *success, round(row["memory"]))
    print_row(
        "geometric mean",
        "",
        *map(geometric_mean, np.transpose(ratios)),
        *[""] * len(_OTHER_COLUMNS),
    )
    return agree


def main() -> None:
    parts = ("float64", "float32", "other", "compile", "beside", *scaling.PARTS)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--workloads", nargs="+", choices=_ALL, default=list(WORKLOADS))
    parser.add_argument("--no-masked", action="store_true", help="skip the slowest baseline")
    parser.add_argument("--beside", type=Path, help="another checkout, for 'compile' and 'beside'")
    options = parser.parse_args()
    print(alone(machine))
    agree = True
    for part in options.parts:
        if part in scaling.PARTS:
            scaling.PARTS[part](options.workloads)
        elif part == "compile":
            waiting.table(options.workloads, options.beside)
        elif part == "beside":
            if options.beside is not None:
                waiting.warm_table(options.workloads, options.beside)
        elif part == "other":
            agree &= compare(list(OTHER_WORKLOADS), "float64", with_masked=False)
        else:
            agree &= compare(options.workloads, part, part == "float64" and not options.no_masked)
    if not agree:
        sys.exit("The programs disagree on too many trials: see the column 'same end'.")


if __name__ == "__main__":
    main()
