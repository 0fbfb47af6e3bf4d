"""Score the global search on hundreds of problems, beside the last release and its peers."""

import argparse
import os
import sys
from pathlib import Path

import jax
from tqdm import tqdm

from benchmarks import nist
from benchmarks.scoreboard import report, runs
from benchmarks.scoreboard.groups import HALVES, Case, catalogue
from benchmarks.scoreboard.measure import measure
from benchmarks.scoreboard.runs import OURS, Run
from benchmarks.scoreboard.scores import scored
from benchmarks.timing import as_they_finish

_RELEASE, _PEERS = runs.STORED / "0.4.0.jsonl", runs.STORED / "peers.jsonl"
_RESULTS = Path("results/scoreboard")
_SEEDS = 2
_THIS_CODE = "this code"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.scoreboard",
        description=__doc__,
        epilog=f"The groups: {', '.join(catalogue())}.",
    )
    add = parser.add_argument
    add("parts", nargs="*", help="groups, by the start of their names, or problems (default: all)")
    add("--quick", action="store_true", help="a sample of the tuning half")
    add("--half", choices=HALVES, help="only this half of each group")
    add("--seeds", type=int, help=f"runs of each problem (default: {_SEEDS}; 1 for peers)")
    add("--nist", type=Path, metavar="FOLDER", help="NIST's .dat files, for the group nist")
    add("--against", type=Path, default=_RELEASE, metavar="FILE", help="the runs to compare with")
    add("--out", type=Path, metavar="FILE", help=f"the file to add to (default: in {_RESULTS})")
    add("--peers", action="store_true", help="run the peers in place of sbgd_jax")
    add("--stored", action="store_true", help="run nothing, and show the stored results")
    add("--problems", action="store_true", help="give each problem a row")
    add("--profiles", type=Path, metavar="PNG", help="draw the data profiles")
    return parser


def _chosen(options: argparse.Namespace) -> list[tuple[str, Case]]:
    """The cases that were asked for, each with the name of its group."""
    chosen = [
        (name, case)
        for name, group in catalogue(options.nist).items()
        for case in (group.quick_cases() if options.quick else group.cases)
        if options.half in (None, case.half)
    ]

    def is_in(part: str, name: str, case: Case) -> bool:
        return name.startswith(part) or part in (case.name, case.family)

    for part in options.parts or [""]:
        if not any(is_in(part, *each) for each in chosen):
            raise ValueError(f"no group or problem of this tier and half is called {part!r}.")
    return [each for each in chosen if any(is_in(part, *each) for part in options.parts or [""])]


def _runnable(chosen: list[tuple[str, Case]], folder: Path | None) -> list[tuple[str, Case]]:
    others = [(name, case) for name, case in chosen if name != "nist"]
    if len(others) == len(chosen):
        return chosen
    if folder is None:
        print("The group nist is not run: it needs --nist FOLDER.", file=sys.stderr)
        return others
    if missing := [name for name in nist.MODELS if not (folder / f"{name}.dat").is_file()]:
        raise ValueError(f"{folder} lacks the .dat file of {', '.join(missing)}.")
    return chosen


def _run(chosen: list[tuple[str, Case]], seeds: int, options: argparse.Namespace) -> list[Run]:
    """Add to the file what it lacks, and give all its runs."""
    header = runs.header(options.peers)
    path = options.out or _RESULTS / f"{runs.fingerprint(header)}.jsonl"
    done = {run.key for run in runs.resume(path, header)}
    jobs = []
    for name, case in _runnable(chosen, options.nist):
        solvers = case.peers if options.peers else [OURS]
        pairs = [(solver, seed) for solver in solvers for seed in range(seeds)]
        if wanted := [pair for pair in pairs if (name, case.name, *pair) not in done]:
            jobs.append((name, catalogue()[name], case, wanted))
    print(f"{len(jobs)} problems to run, into {path}.", file=sys.stderr)
    # The problems' own programs are the same from one version of the search to the next.
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(_RESULTS / "compiled"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    for new in tqdm(as_they_finish(measure, jobs), total=len(jobs), leave=False, disable=None):
        runs.append(path, new)
    return runs.read(path)[1]


def _named(name: str, some_runs: list[Run]) -> list[Run]:
    return [run._replace(solver=name) if run.solver == OURS else run for run in some_runs]


def _score(options: argparse.Namespace) -> None:
    chosen, baseline = _chosen(options), options.against.stem
    seeds = options.seeds or (1 if options.peers else _SEEDS)
    old_header, old = runs.stored().get(options.against) or runs.read(options.against)
    new, others = [], runs.stored()[_PEERS][1]
    if not options.stored and old_header["versions"]["jax"] != jax.__version__:
        version = old_header["versions"]["jax"]
        print(f"{baseline} ran on JAX {version}, so rounding alone may differ.", file=sys.stderr)
    if options.peers and not options.stored:
        others = _run(chosen, seeds, options)
    elif not options.stored:
        new = _run(chosen, seeds, options)

    compared = [*_named(_THIS_CODE, new), *_named(baseline, old), *others]
    scores = scored(compared, catalogue(), runs.all_stored())
    order = {(name, case.name): place for place, (name, case) in enumerate(chosen)}
    scores = sorted((s for s in scores if s.run[:2] in order), key=lambda s: order[s.run[:2]])
    shown = [score for score in scores if score.run.seed < seeds]
    for half in HALVES:
        if part := [score for score in shown if score.case.half == half]:
            report.print_table(f"The {half} half", part, options.problems)
        if own := [score for score in part if score.run.solver == _THIS_CODE]:
            before = [score for score in part if score.run.solver == baseline]
            report.print_changes(f"The {half} half: this code against {baseline}", own, before)
    report.print_faults([s for s in shown if s.run.solver == (_THIS_CODE if new else baseline)])
    if options.profiles:
        report.draw_profiles(options.profiles, options.half and f"The {options.half} half", shown)


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.seeds is not None and options.seeds < 1:
        parser.error("--seeds must be at least 1.")
    try:
        _score(options)
    except (ValueError, OSError, ImportError) as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        parser.exit(130, "Interrupted. The same command goes on from here.\n")


if __name__ == "__main__":
    main()
