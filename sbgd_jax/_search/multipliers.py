"""What a lane under constraints learns from a trial: curvature, multipliers and weights."""

from typing import Any

from sbgd_jax._descent.backend import Array, Backend
from sbgd_jax._search import model as models
from sbgd_jax._search import penalty as penalties
from sbgd_jax._search.descent import Lanes
from sbgd_jax._search.model import Answer, Model, chosen

_MOST_BOOST = 1000
_SHORT = 1e-2  # Of the size of x.


def shortest_reach(xp: Any, sizes: Array) -> Array:
    """Stiffer weights than those for this reach would leave the objective too few digits."""
    return float(xp.finfo(sizes.dtype).eps) ** (1 / 3) * sizes.max(1)


def update(
    ops: Backend, lanes: Lanes, model: Model, new: Answer, accepted: Array, sizes: Array
) -> Model:
    """The `model`, whose point and damping know the `new` trial already. `lanes` do not."""
    xp, old, s, at = ops.xp, lanes.memory, lanes.step.T, model.at
    assert at.rows is not None and new.rows is not None
    born, penalty, length = lanes.age == 0, old.penalty, abs(s).max(1)
    on, size = models.is_stepping(lanes) & ~born, sizes.max(1)
    fine = 1e3 * float(xp.finfo(s.dtype).eps) * size  # A shorter way tells only of rounding.
    foreseen = old.at.rows._replace(values=old.at.rows.values + ops.apply(old.at.normals, s))
    pushes = penalty.pushes(xp, foreseen)

    y = ops.apply((new.normals - old.at.normals).transpose(0, 2, 1), pushes / penalty.scale)
    y = y if at.curvature is not None else y + (new.gradient - old.at.gradient)
    # A short step that fails has met a kink, which damping in all directions would not get along.
    known = xp.maximum(old.promise, 2 * (s * ops.apply(old.learnt, s)).sum(1))
    kinked = ~accepted & (length < _SHORT * size) & ((s * y).sum(1) > known)
    learns = on & (accepted | kinked) & (length > fine)
    learnt = models.learn(ops, old.learnt, s, y, learns)

    # The multipliers move once the step has done what it can for the constraints.
    before, after = (
        (rows.violations(xp) / penalty.scale).max(1) for rows in (old.at.rows, foreseen)
    )
    level, damped = old.is_level, old.damping * (s * s).sum(1) > old.promise / 2
    crawls = damped & (length < shortest_reach(xp, sizes) / 100)  # The rest is for the polish.
    fits = accepted & old.solved & ((after <= before / 2) | ~damped | (after < length / 4))
    rests = on & (level | fits | crawls)
    penalty = penalty._replace(multipliers=xp.where(rests[:, None], pushes, penalty.multipliers))

    # The weights grow where even the model leaves most of a violation, and where the lane is stuck.
    slow = fits & ~damped & ~level & (after > before / 2) & (before > fine)
    factor = xp.where(slow, 2, xp.where(accepted & (after > before / 10), 1, 0.5))
    boost = old.boost * xp.where(old.solved, factor, factor / 2).astype(s.dtype)
    boost = xp.where(born, 1, xp.minimum(xp.maximum(boost, 1), _MOST_BOOST))
    stuck = rests & ((length < before / 10) | crawls)
    # An unfinished step is short for the weights' sake, and would make them stiffer still.
    reach = xp.maximum(length, xp.where(old.solved, old.reach / 4, old.reach))
    reach = xp.maximum(reach, shortest_reach(xp, sizes))
    reach = xp.where(born, lanes.radius, xp.where(stuck, old.reach / 10, reach))
    slope, changes = abs(at.gradient).max(1), accepted | rests
    penalty = penalties.adapted(xp, penalty, born, at.rows, at.normals, slope, reach / boost)
    return model._replace(
        learnt=xp.where(born[:, None, None], 0, learnt),
        penalty=chosen(xp, changes, penalty, old.penalty),
        damping=xp.where(learns & kinked, old.damping, model.damping),
        boost=boost,
        usual=xp.maximum(old.usual, penalties.usual_room(xp, new.rows)),
        reach=xp.where(changes, reach, old.reach),
        idle=xp.where(stuck & ~level, old.idle + 1, model.idle),
    )
