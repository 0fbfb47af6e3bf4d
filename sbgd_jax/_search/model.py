"""What a lane knows at its point in a fit, or under constraints. Here the lanes come first."""

from typing import Any, NamedTuple

from sbgd_jax._descent.backend import Array, Backend
from sbgd_jax._search import penalty as penalties
from sbgd_jax._search.descent import FINEST, GOING, Lanes
from sbgd_jax._search.penalty import Penalty, Rows

ROUNDINGS = 30  # Heights that are this many apart are equal.
_MOST_MULTIPLIER = 100
_LEAST_CURVED = 0.2  # Powell's damping: a step may take all but this share of the curvature away.


class Answer(NamedTuple):
    """The functions at some points, which come last. What is not asked for or not there is None."""

    value: Array
    rows: Rows | None = None
    gradient: Array = None
    normals: Array = None  # The constraints' Jacobian.
    jacobian: Array = None  # That of the residuals,
    curvature: Array = None  # and the Hessian that Gauss and Newton take from it.


class Form(NamedTuple):
    """The kind of problem."""

    squares: bool = False  # Whether the objective is a sum of squares.
    constraints: int = 0

    @property
    def has_model(self) -> bool:
        return self.squares or self.constraints > 0


class Model(NamedTuple):
    """Derivatives are in the space's units. The last six are None without constraints."""

    at: Answer  # Without the residuals' Jacobian.
    damping: Array  # Levenberg's, added to the diagonal.
    promise: Array  # The gain that the model expects of the trial,
    noise: Array  # and the gain that rounding hides.
    idle: Array  # Steps since one made progress.
    solved: Array  # Whether the trial is the model's minimum.
    singular: Array  # [n, d], the coordinates in which a slope is not finite.
    learnt: Array  # [n, d, d], by BFGS: the Lagrangian's Hessian, less `at.curvature`.
    penalty: Penalty | None
    reach: Array  # The length of recent steps.
    boost: Array  # Of the weights, while the violations fall slowly.
    usual: Array  # [m], how far from its limit each constraint tends to be, at most.
    tests: Array  # How many polishes the lane has begun; negative while one is under way.

    @property
    def is_level(self) -> Array:
        """Whether rounding hides what the trial can gain."""
        return self.promise <= 4 * self.noise

    def forget(self, xp: Any, who: Array) -> "Model":
        """A lane's first trial overwrites all the rest."""
        return self if self.tests is None else self._replace(tests=xp.where(who, 0, self.tests))


def is_stepping(lanes: Lanes) -> Array:
    """The lanes that have neither ended nor been lent to a polish."""
    tests = lanes.memory.tests
    return (lanes.end == GOING) & (tests is None or tests >= 0)


def blank(xp: Any, form: Form, points: Array, worst: Array) -> Model:
    """For lanes at points [d, n] that have yet to start."""
    (dim, n), m = points.shape, form.constraints

    def ones(*shape: int) -> Array:
        return xp.ones((n, *shape), points.dtype)

    at = Answer(
        xp.full(n, worst), gradient=ones(dim), curvature=ones(dim, dim) if form.squares else None
    )
    counts, nothing = xp.zeros(n, "int32"), xp.zeros(n, worst.dtype)
    model = Model(at, ones(), nothing, nothing, counts, counts > 0, ones(dim) < 0, *[None] * 6)
    if not m:
        return model
    return model._replace(
        at=at._replace(rows=Rows(*[ones(m)] * 3), normals=ones(m, dim)),
        learnt=0 * ones(dim, dim),
        penalty=Penalty(ones(m), ones(m), ones(m), ones(), ones()),
        usual=0 * ones(m)[0],
        reach=ones(),
        boost=ones(),
        tests=counts,
    )


def in_units(ops: Backend, answer: Answer, stretch: Array) -> Answer:
    """With the lanes first, and derivatives by steps of `stretch` [n, d]. NaN slopes become 0."""
    xp = ops.xp

    def scaled(array: Array, factor: Array) -> Array:
        array = ops.lanes_first(array) * factor
        return xp.where(xp.isfinite(array), array, 0)

    _, rows, gradient, normals, _, curvature = answer
    return Answer(
        answer.value,
        None if rows is None else Rows(*map(ops.lanes_first, rows)),
        scaled(gradient, stretch),
        None if normals is None else scaled(normals, stretch[:, None]),
        curvature=None
        if curvature is None
        else scaled(curvature, stretch[:, None] * stretch[:, :, None]),
    )


def singular_in(xp: Any, answer: Answer) -> Array:
    """[n, d], the coordinates with a slope that is not finite."""
    finite = xp.isfinite(answer.gradient)
    return ~(finite if answer.normals is None else finite & xp.isfinite(answer.normals).all(0)).T


def chosen(xp: Any, who: Array, new: Any, old: Any) -> Any:
    """Of two like tuples of arrays, the new one in some lanes."""
    if isinstance(new, tuple):
        return type(new)(*(chosen(xp, who, *pair) for pair in zip(new, old, strict=True)))
    return None if new is None else xp.where(who.reshape(-1, *[1] * (old.ndim - 1)), new, old)


def merit(xp: Any, at: Answer, penalty: Penalty | None) -> Array:
    """What a lane lowers: the objective, or the augmented Lagrangian."""
    if penalty is None or at.rows is None:
        return at.value
    return at.value + penalty.value(xp, at.rows).astype(at.value.dtype)


def heights(ops: Backend, model: Model, at: Answer, sizes: Array) -> Array:
    """How the points rank."""
    xp = ops.xp
    if model.penalty is None or at.rows is None:
        return xp.where(xp.isfinite(at.value), at.value, xp.inf)
    # Near a pole or the end of a root, the slope would excuse any violation.
    magnitudes = xp.minimum(
        penalties.magnitudes(ops, at.rows, at.normals, sizes),
        penalties.magnitudes(ops, at.rows, at.normals, xp.where(sizes > FINEST, sizes, 0))
        + model.usual,
    )
    magnitudes = xp.minimum(magnitudes, float(xp.finfo(sizes.dtype).eps) ** -0.4 * model.usual)
    return penalties.heights(xp, model.penalty, at.value, at.rows, magnitudes)


def noise_of(ops: Backend, at: Answer, penalty: Penalty | None, sizes: Array) -> Array:
    """The rounding of the merit, at points with coordinates of these sizes."""
    xp, value = ops.xp, abs(ops.xp.where(ops.xp.isfinite(at.value), at.value, 0))
    noise = (abs(at.gradient) * sizes).sum(1)
    if at.curvature is not None:  # Each residual is a difference of larger numbers.
        columns = xp.sqrt(xp.diagonal(at.curvature, axis1=1, axis2=2))
        noise = noise + xp.sqrt(value) * (columns * sizes).max(1) / 4
    if penalty is not None and at.rows is not None:
        magnitudes = penalties.magnitudes(ops, at.rows, at.normals, sizes)
        noise = noise + (abs(penalty.multipliers) * magnitudes / penalty.scale).sum(1)
    return float(xp.finfo(value.dtype).eps) * value + float(xp.finfo(sizes.dtype).eps) * noise


def grain_of(ops: Backend, model: Model, sizes: Array) -> Array:
    """What rounding hides of a height. Multipliers far above the slope are no sign of that."""
    xp, penalty = ops.xp, model.penalty
    if penalty is None:
        return ROUNDINGS * model.noise
    most = _MOST_MULTIPLIER * abs(model.at.gradient).max(1)[:, None]
    return ROUNDINGS * noise_of(
        ops,
        model.at,
        penalty._replace(multipliers=xp.minimum(abs(penalty.multipliers), most)),
        sizes,
    )


def learn(ops: Backend, matrix: Array, s: Array, y: Array, who: Array) -> Array:
    """Powell's damped BFGS: the step s changed the gradient by y. A matrix of zeros is unset."""
    xp, eye = ops.xp, ops.xp.eye(s.shape[1], dtype=s.dtype)
    length = xp.sqrt((s * s).sum(1))
    who = who & (length > 0)
    length = xp.where(who, length, 1)[:, None]
    s, y = s / length, y / length
    sy, unset = (s * y).sum(1), ~(xp.trace(matrix, axis1=1, axis2=2) > 0)
    matrix = xp.where((who & unset)[:, None, None], abs(sy)[:, None, None] * eye, matrix)
    bs = ops.apply(matrix, s)
    sbs = (s * bs).sum(1)
    who &= sbs > 0
    # Most of a matrix is left from steeper places, and an update mends one direction only.
    ratio = xp.where(who & (sy > 0), xp.minimum(xp.maximum(sy / xp.where(who, sbs, 1), 0.5), 1), 1)
    matrix, bs, sbs = matrix * ratio[:, None, None], bs * ratio[:, None], sbs * ratio
    flat = who & (sy < _LEAST_CURVED * sbs)
    share = xp.where(flat, (1 - _LEAST_CURVED) * sbs / xp.where(flat, sbs - sy, 1), 1)[:, None]
    y = share * y + (1 - share) * bs
    gone = bs / xp.sqrt(xp.where(who, sbs, 1))[:, None]
    come = y / xp.sqrt(xp.where(who, xp.maximum(sy, _LEAST_CURVED * sbs), 1))[:, None]
    new = matrix + come[:, None] * come[:, :, None] - gone[:, None] * gone[:, :, None]
    return xp.where((who & xp.isfinite(new).all((1, 2)))[:, None, None], new, matrix)
