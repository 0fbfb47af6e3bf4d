"""Redraw the paper's figures."""

import argparse
from pathlib import Path

import jax

from sbgd_jax._cli import common


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("figures", nargs="*", metavar="FIGURE", help="from 2.1 to 7.1 (default: all)")
    add("--out", type=Path, default=Path("figures"), metavar="FOLDER", help="default: figures")
    add("--format", choices=("png", "pdf", "svg"), default="png", help="default: png")
    common.add_run_options(parser, precision=False)


def run(options: argparse.Namespace) -> None:
    from sbgd_jax._paper.figures import FIGURES  # It needs matplotlib.

    for name in options.figures:
        if name not in FIGURES:
            raise ValueError(f"The paper has no figure {name!r}; it has {', '.join(FIGURES)}.")
    common.set_up_jax(options)
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.figures or FIGURES:
        path = options.out / f"figure-{name}.{options.format}"
        FIGURES[name](jax.random.key(options.seed)).savefig(path, dpi=120)
        print(path, flush=True)
