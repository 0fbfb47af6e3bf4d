"""The test of the best point, for which one lane evaluates what the polish asks for."""

from typing import Any

from sbgd_jax._descent import polish
from sbgd_jax._descent import state as ends
from sbgd_jax._descent.backend import Array, Backend, column
from sbgd_jax._descent.line import Point
from sbgd_jax._descent.state import Bar, Polish
from sbgd_jax._search import model as models
from sbgd_jax._search.archive import same
from sbgd_jax._search.descent import CONVERGED, GOING, SHORT, Lanes, start
from sbgd_jax._search.model import Answer
from sbgd_jax._search.multipliers import shortest_reach
from sbgd_jax._search.newton import units_at
from sbgd_jax._search.penalty import Rows
from sbgd_jax._search.space import Space, stretch

_NEAR = 1e-6  # Of the spread, or of the coordinate if that is less.
_AWAY = 1e-3  # Of the size of x.
_MOST_POLISHES = 8  # Of one point, under constraints.


def _setting(xp: Any, space: Space, x: Array) -> tuple[Any, Bar]:
    unit = xp.minimum(stretch(xp, space, x[:, None], True), space.unit)[:, 0].astype(x.dtype)
    box = space.box and tuple(side[:, 0] for side in space.box)
    return box, Bar(unit, space.x0[:, 0], _NEAR * xp.minimum(unit, abs(x)), xp.inf)


def begin(xp: Any, space: Space, x: Array, height: Array) -> Polish:
    """A test of the point [d, 1]."""
    return polish.begin(xp, *_setting(xp, space, x[:, 0]), x[:, 0], height)


def _tell(
    ops: Backend, space: Space, test: Polish, who: Array, values: Array, gradients: Array
) -> Polish:
    """Advance it by the answers to one lane."""
    index, setting = who.argmax(), _setting(ops.xp, space, test.origin.x)
    return polish.tell(ops, *setting, test, values[index], column(ops.xp, gradients, index)[:, 0])


def _end_of(xp: Any, test: Polish) -> Array:
    return xp.where(test.end == ends.GOING, GOING, test.end - ends.MINIMUM + CONVERGED)


def _trials(xp: Any, lanes: Lanes, who: Array, test: Polish) -> Array:
    return xp.where(who, test.line.trial[:, None].astype(lanes.trial.dtype), lanes.trial)


def advance(
    ops: Backend, space: Space, lanes: Lanes, who: Array, test: Polish, answer: Answer
) -> tuple[Lanes, Polish]:
    """The test after a turn, and the lanes with one standing for it."""
    xp, on = ops.xp, who.any() & (test.end == ends.GOING)
    test = ops.when(
        on, lambda old: _tell(ops, space, old, who, answer.value, answer.gradient), test
    )
    lanes = lanes._replace(
        x=xp.where(who, test.best.x[:, None], lanes.x),
        height=xp.where(who, test.best.height, lanes.height),
        trial=_trials(xp, lanes, who, test),
        end=xp.where(who, _end_of(xp, test), lanes.end),
    )
    return lanes, test


def under_constraints(
    ops: Backend,
    space: Space,
    lanes: Lanes,
    who: Array,
    test: Polish,
    answer: Answer,
    best: Point,
) -> tuple[Lanes, Polish]:
    """`advance`, where the lane first descends from the point, to find its multipliers.

    The polish then tests the lane's augmented Lagrangian. If that has a lower point, the lane
    starts again from there. It may not end elsewhere and above `best`.
    """
    xp, model = ops.xp, lanes.memory
    penalty, polishing = model.penalty, who & (model.tests < 0) & (lanes.end == GOING)
    # The polish takes rounding to be relative to the value.
    lift = abs(model.at.value) + model.noise / float(xp.finfo(model.noise.dtype).eps)

    def tell(old: Polish) -> Polish:
        assert answer.rows is not None
        rows = Rows(*(part.T for part in answer.rows))
        values = models.merit(xp, Answer(answer.value, rows), penalty) + lift
        pushes = (penalty.pushes(xp, rows) / penalty.scale).T[:, None]
        gradients = answer.gradient + xp.where(pushes != 0, pushes * answer.normals, 0).sum(0)
        return _tell(ops, space, old, polishing, values, gradients)

    test = ops.when(polishing.any(), tell, test)
    most = polish.turns_to_test(len(lanes.x))
    units, sizes = units_at(xp, space, lanes.x, lanes.log)
    way = (abs(test.best.x - test.origin.x) / units).max(1)
    # The lane is quicker to leave a saddle than the polish is on so stiff a function.
    leaves = test.evidence.lower & (model.tests == -1) & (way > _AWAY * sizes.max(1))
    over = polishing & (leaves | ~polish.goes_on(xp, test, (most, 3 * most)))
    # At a kink the multipliers are rough, which lets the merit fall by about this much.
    reach = shortest_reach(xp, sizes)
    rough = penalty.force * reach * len(lanes.x)
    gain = xp.where(test.best.height < xp.inf, test.origin.height - test.best.height, 0)
    lower = test.evidence.lower & (
        gain > xp.where(model.tests < -1, rough, 0) + models.ROUNDINGS * model.noise
    )
    end = xp.where(test.end <= ends.MINIMUM, xp.where(lower, SHORT, CONVERGED), _end_of(xp, test))
    again = over & (test.end <= ends.MINIMUM) & lower & (model.tests > -_MOST_POLISHES)

    arrived = who & (model.tests >= 0) & (lanes.end == CONVERGED)
    strayed = arrived & (lanes.height > best.height + rough) & ~same(xp, space, best.x, lanes.x)
    begins = arrived & ~strayed
    x = column(xp, lanes.x, who.argmax())
    value = (lanes.height + lift)[who.argmax()]
    lanes = start(xp, lanes, again, test.best.x[:, None].astype(x.dtype), reach, lanes.log)
    test = ops.when(begins.any(), lambda _: begin(xp, space, x, value), test)
    tests = xp.where(begins, -model.tests - 1, xp.where(again, -model.tests, model.tests))
    end = xp.where(over & ~again, end, xp.where(begins, GOING, xp.where(strayed, SHORT, lanes.end)))
    trial = _trials(xp, lanes, begins | (polishing & ~over), test)
    return lanes._replace(trial=trial, end=end, memory=model._replace(tests=tests)), test
