"""The covariance of a fit, from its Jacobian or what stands for that, in NumPy or in JAX."""

from typing import NamedTuple

import numpy as np

from sbgd_jax._inference.active import is_active, tangent_projector
from sbgd_jax._local.geometry import precision
from sbgd_jax._local.solver import Evaluation
from sbgd_jax._runtime.arrays import Array, matmul, namespace, positive_or_one
from sbgd_jax._search.space import Space

_LEVEL = 30  # A direction whose slope is within this many roundings of 0 is level.
_LEVEL_BY_DIFFERENCES = 1e-7
_PERFECT_DIGITS = 2 / 3  # A fit is perfect if it has this share of the digits of its parameters.
_SIGNIFICANT = 10  # A parameter that is this many times its error is no mere rounding of 0.


class Uncertainty(NamedTuple):
    # The covariance is root' root, in which a direction that is level or held has no part. That
    # product loses half of the digits, so the error of any function of x has to come from the root.
    root: Array
    stderr: Array
    at_bound: Array
    determined: Array
    dof: Array
    n_free: Array  # The count of parameters, less those that equal bounds or equalities fix.
    too_fine: Array  # Whether some error is less than the spacing of the floats at x.

    @property
    def covariance(self) -> Array:
        return matmul(self.root.T, self.root)


def uncertainty(
    space: Space,
    x: Array,
    at: Evaluation,
    count: Array,
    absolute: Array,
    noise: float,
    unknown: float,
) -> Uncertainty:
    """The errors of a fit at x [d] with `count` residuals, by the conventions of `curve_fit`.

    `noise` is the residuals' relative noise if their Jacobian is by differences, and otherwise 0.

    Equalities take directions away. Bounds and inequalities do not, since other data might leave
    them: so the errors of the other parameters are never too small. Integers count as known.
    """
    xp, dim = namespace(x), len(x)
    eps = float(xp.finfo(x.dtype).eps)
    on_bound, pinned = space.held(x)
    whole = xp.zeros(dim, bool) if space.integers is None else space.integers
    n_free = dim if space.box is None else (space.box[0] < space.box[1]).sum()
    # A parameter without a finite slope leaves the others unknown too, unless a bound holds it.
    finite = xp.isfinite(at.gradient) & xp.isfinite(at.factor[:, :-1]).all(0)
    pinned = pinned | (on_bound & ~finite)
    jacobian = xp.where(finite & ~pinned, at.factor[:, :-1], 0)
    size = abs(jacobian).max(0)
    unit = xp.where(size >= xp.finfo(x.dtype).tiny, 1 / positive_or_one(size), space.unit)
    jacobian, free = jacobian * unit, xp.diag(~pinned).astype(x.dtype)

    at_bound = on_bound
    if at.constraints is not None:
        active = is_active(at.constraints, at.jacobian, x, space.unit, space.box)
        equal = at.constraints.lower >= at.constraints.upper
        free = tangent_projector(at.jacobian * unit, equal, pinned)
        n_free = n_free - (~pinned).sum() + xp.trace(free).round()
        movable = tangent_projector(at.jacobian * unit, active, on_bound)
        at_bound = xp.diagonal(movable) < _LEVEL * eps
        jacobian = matmul(jacobian, free)

    _, slopes, axes = xp.linalg.svd(jacobian)
    least = max(_LEVEL * eps, _LEVEL_BY_DIFFERENCES * (noise > 0), noise**0.5)
    steep = slopes > least * slopes[0]
    root = axes * xp.where(steep, 1 / xp.where(steep, slopes, 1), 0)[:, None]
    level = matmul(xp.where(steep[:, None], 0, axes), free)
    determined = (abs(level).max(0) < least**0.5 / _LEVEL) & (finite | pinned).all()

    dof = count - steep.sum()
    sigma = xp.where(absolute, 1, xp.sqrt(at.value / xp.maximum(dof, 1))).astype(x.dtype)
    determined &= absolute | (dof > 0)
    stderr = xp.sqrt((root * root).sum(0)) * unit * sigma
    # An error that dwarfs the parameter and its spread is what underflow leaves of a slope of 0.
    determined &= stderr * eps**0.5 <= abs(x) + xp.maximum(space.unit, 1)
    root = root * (unit * sigma)
    known = determined & ~at_bound
    marks = xp.where(at_bound, unknown, xp.inf).astype(x.dtype)
    stderr, dof = xp.where(known, stderr, marks), dof.astype("int32")
    too_fine = _is_too_fine(space, x, stderr, sigma * unit, absolute)
    n_free = xp.asarray(n_free).astype("int32")
    return Uncertainty(root, stderr, at_bound & ~whole, determined | whole, dof, n_free, too_fine)


def _is_too_fine(space: Space, x: Array, stderr: Array, alone: Array, absolute: Array) -> Array:
    """`alone` are about the errors that the parameters would have if the others were known.

    The errors of a perfect fit are all mere rounding, and are no reason to ask for more digits.
    """
    xp, eps = namespace(x), precision(x)
    sizes = xp.where(abs(x - space.x0) <= 2 * space.unit, xp.minimum(abs(x), space.unit), abs(x))
    # A parameter whose true value is 0 is rounding too, and may be many times its error.
    is_real = abs(x) > xp.maximum(
        _SIGNIFICANT * stderr, eps**_PERFECT_DIGITS * xp.minimum(space.unit, 1)
    )
    has_scatter = (alone > eps**_PERFECT_DIGITS * sizes) & is_real
    return (stderr < abs(xp.spacing(x))).any() & (absolute | has_scatter.any())


def marked(covariance: Array, stderr: Array, unknown: float) -> Array:
    """The covariance with `unknown` for the entries that tie a parameter without a finite error."""
    xp = namespace(covariance)
    known, diagonal = xp.isfinite(stderr), xp.eye(len(stderr), dtype=bool)
    others = xp.where(diagonal, stderr[None], unknown)
    return xp.where(known[None] & known[:, None], covariance, others)


def root_of(covariance: np.ndarray) -> np.ndarray:
    """A `root` for covariances [..., d, d] that were stored without one."""
    errors = np.sqrt(np.diagonal(covariance, 0, -2, -1))[..., None, :]
    scale = positive_or_one(errors)
    variances, axes = np.linalg.eigh(np.nan_to_num(covariance / scale / scale.mT))
    return np.sqrt(np.maximum(variances, 0))[..., None] * axes.mT * errors
