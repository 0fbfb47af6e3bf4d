"""The pictures of `sbgd trials --plot`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from sbgd_jax import plots
from sbgd_jax._experiments.comparison import Comparison
from sbgd_jax._experiments.statistics import Summary
from sbgd_jax._paper.figures import panels
from sbgd_jax._results.results import Result


def check_path(path: Path) -> None:
    """Refuse before the experiment what would fail after it."""
    kinds = panels(1, 1, "")[0].canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in kinds or path.is_dir():
        raise ValueError(f"--plot must name a picture file such as trials.png, got {path}.")
    if not path.parent.is_dir():
        raise ValueError(f"--plot: there is no folder {path.parent}.")


def draw_experiment(
    path: Path,
    title: str,
    fun: Callable[..., Any],
    box: tuple[float, float],
    point: np.ndarray,
    results: dict[str, Result],
    summaries: dict[str, Summary],
) -> None:
    """The solutions on the landscape, their histogram, and the success rates."""
    figure, (land, spread, rates) = panels(1, 3, title)
    shown, margin = point[:2], (box[1] - box[0]) / 4 or 1
    low, high = np.minimum(box[0], shown) - margin, np.maximum(box[1], shown) + margin
    plots.landscape(lambda x: fun(jnp.asarray(point, x.dtype).at[:2].set(x)), low, high, ax=land)
    land.set_title("solutions" + ", on a slice through the minimizer" * (len(point) > 2))
    land.autoscale_view()
    land.autoscale(False)
    for label, result in results.items():
        up = result.x[:, 1] if len(point) > 1 else result.fun
        land.scatter(result.x[:, 0], up, 16, edgecolors="white", linewidths=0.4, zorder=3)
        window = low[0], high[0]
        plots.histogram(
            result, point, range=window, bins=61, histtype="step", label=label, ax=spread
        )
    spread.legend()
    plots.success(summaries, ax=rates)
    figure.savefig(path, dpi=120)


def draw_comparison(path: Path, title: str, found: Comparison) -> None:
    """Success against cost."""
    figure, (ax,) = panels(1, 1, "")
    plots.success(found, ax=ax).set_title(title.replace(": ", "\n"), fontsize="medium")
    figure.savefig(path, dpi=200)
