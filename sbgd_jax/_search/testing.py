"""The test of the best point, for which one lane evaluates what the polish asks for."""

from typing import Any

from sbgd_jax._descent import polish
from sbgd_jax._descent import state as ends
from sbgd_jax._descent.backend import Array, Backend, column
from sbgd_jax._descent.state import Bar, Polish
from sbgd_jax._search.descent import CONVERGED, GOING, Lanes
from sbgd_jax._search.space import Space, stretch

_NEAR = 1e-6  # Of the spread, or of the coordinate if that is less.


def _setting(xp: Any, space: Space, x: Array) -> tuple[Any, Bar]:
    unit = xp.minimum(stretch(xp, space, x[:, None], True), space.unit)[:, 0].astype(x.dtype)
    box = space.box and tuple(side[:, 0] for side in space.box)
    return box, Bar(unit, space.x0[:, 0], _NEAR * xp.minimum(unit, abs(x)), xp.inf)


def begin(xp: Any, space: Space, x: Array, height: Array) -> Polish:
    """A test of the point [d, 1]."""
    return polish.begin(xp, *_setting(xp, space, x[:, 0]), x[:, 0], height)


def tell(
    ops: Backend, space: Space, test: Polish, who: Array, values: Array, gradients: Array
) -> Polish:
    """Advance it by the answers to one lane."""
    index, setting = who.argmax(), _setting(ops.xp, space, test.origin.x)
    return polish.tell(ops, *setting, test, values[index], column(ops.xp, gradients, index)[:, 0])


def shown_in(xp: Any, lanes: Lanes, who: Array, test: Polish) -> Lanes:
    """The lanes, with one standing for the test."""
    end = xp.where(test.end == ends.GOING, GOING, test.end - ends.MINIMUM + CONVERGED)
    return lanes._replace(
        x=xp.where(who, test.best.x[:, None], lanes.x),
        height=xp.where(who, test.best.height, lanes.height),
        trial=xp.where(who, test.line.trial[:, None].astype(lanes.trial.dtype), lanes.trial),
        end=xp.where(who, end, lanes.end),
    )
