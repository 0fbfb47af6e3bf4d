"""Robust losses, as a change of the residuals.

With z = (r / C)^2 for each residual r and a scale C, a robust fit minimizes

    f = sum C^2 rho(z).                                                                       (1)

That is the sum of squares of r~ = r sqrt(rho(z) / z), so the solvers need not know of it. The
Gauss-Newton model of r~ curves upwards at an outlier too, which keeps the steps from a poor start
short. The Hessian of (1) has other weights: without the curvature of the model, it is

    2 J' diag(rho' + 2 z rho'') J.                                                            (2)

A fit's errors come from (2), with 0 for the weights that are negative, as SciPy's do.

Reference: B. Triggs, P. McLauchlan, R. Hartley and A. Fitzgibbon, "Bundle adjustment: a modern
synthesis", Lecture Notes in Computer Science 1883 (2000), section 4.3.
"""

import dataclasses
from collections.abc import Callable

import jax

from sbgd_jax._local.geometry import precision
from sbgd_jax._runtime.arrays import Array, namespace

_Rho = tuple[Array, Array, Array]  # rho, rho' and rho''
_RESOLVED = 50  # The usual terms have to add up to this many roundings of the whole sum.


def _soft_l1(z: Array) -> _Rho:
    root = namespace(z).sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3


def _huber(z: Array) -> _Rho:
    xp = namespace(z)
    root = xp.sqrt(xp.maximum(z, 1))
    return xp.where(z <= 1, z, 2 * root - 1), 1 / root, xp.where(z <= 1, 0, -0.5 / root**3)


def _cauchy(z: Array) -> _Rho:
    return namespace(z).log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2


def _arctan(z: Array) -> _Rho:
    slope = 1 / (1 + z * z)
    return namespace(z).arctan(z), slope, -2 * z * slope**2


# A stored result names its loss by its place here.
LOSSES: dict[str, Callable[[Array], _Rho]] = {
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": _cauchy,
    "arctan": _arctan,
}


@dataclasses.dataclass(frozen=True)
class FromZero:
    """A user's rho, less its value at 0. That moves no minimum, and r~ needs it."""

    rho: Callable[[Array], _Rho]

    def __call__(self, z: Array) -> _Rho:
        value, slope, curvature = self.rho(z)
        return value - self.rho(namespace(z).zeros_like(z))[0], slope, curvature


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Loss:
    """Residuals are [k], and their Jacobian is [k, d]."""

    scale: Array
    rho: Callable[[Array], _Rho] = dataclasses.field(metadata={"static": True})

    def _squares(self, residuals: Array) -> Array:
        return (residuals / self.scale.astype(residuals.dtype)) ** 2

    def _shrinkage(self, z: Array) -> Array:
        """sqrt(rho / z). Near 0, the slope half way there gives that quotient more exactly."""
        xp, small = namespace(z), z < precision(z) ** 0.5
        z = xp.where(small, z / 2, z)
        rho, slope, _ = self.rho(z)
        return xp.sqrt(xp.where(small, slope, rho / xp.where(small, 1, z)))

    def residuals(self, residuals: Array) -> Array:
        return residuals * self._shrinkage(self._squares(residuals))

    def hides_points(self, residuals: Array) -> Array:
        """Whether some terms of (1) are so large that a descent cannot resolve the usual ones."""
        xp, terms = namespace(residuals), self.residuals(residuals) ** 2
        usual = xp.maximum(len(terms) * xp.median(terms), self.scale.astype(terms.dtype) ** 2)
        return _RESOLVED * precision(terms) * terms.sum() > usual

    def linearized(self, residuals: Array, jacobian: Array) -> tuple[Array, Array]:
        """The changed residuals r~, and their Jacobian."""
        shrinkage = self._shrinkage(z := self._squares(residuals))
        slopes = (self.rho(z)[1] / shrinkage).astype(jacobian.dtype)
        return residuals * shrinkage, slopes[:, None] * jacobian

    def weighted(self, residuals: Array, jacobian: Array) -> Array:
        """The matrix A for which 2 A'A is (2)."""
        xp, (_, slope, curvature) = namespace(residuals), self.rho(z := self._squares(residuals))
        weights = xp.sqrt(xp.maximum(slope + 2 * z * curvature, 0))
        return weights.astype(jacobian.dtype)[:, None] * jacobian
