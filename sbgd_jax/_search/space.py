"""Where the search moves. A step is in units of the spread of the starts, or of its logarithm."""

from typing import NamedTuple

from sbgd_jax._local.geometry import SAME_POINT, Box, clip, is_near, precision
from sbgd_jax._runtime.arrays import Array, namespace

DECADE = 10  # Positive bounds this many times apart are searched on a log scale too.
OTHER_SIGN = 0.3  # This share of the coordinates that are drawn at any size get the other sign.
_SIZES = 10  # A fit's parameter is located on the scale of this many times its own size.


class LogScale(NamedTuple):
    spans: Array  # The coordinates that have a log scale.
    middle: Array
    unit: Array


class Space(NamedTuple):
    """Vectors [d]. In its methods, `log` [..., 1] says whether to use the log scale."""

    x0: Array
    box: Box
    middle: Array  # Of the region of starts.
    unit: Array  # Half its width.
    free: Array  # 1, or 0 where it has no width, so that only descent moves the coordinate.
    log: LogScale | None
    integers: Array  # A mask, or None. Their bounds are whole numbers.
    finest: Array  # The least scale on which points are told apart, or None for that of the unit.

    @property
    def has_guess(self) -> Array:
        """Whether x0 tells a size. Zeros, ones and the middle of the bounds stand for no guess."""
        is_default = (self.x0 == 0) | (self.x0 == 1)
        if self.box is not None:
            is_default |= self.x0 == (self.box[0] + self.box[1]) / 2
        return ~is_default.all()

    def held(self, x: Array) -> tuple[Array, Array]:
        """The coordinates on a bound, and those that cannot leave it. Integers are in both."""
        none = namespace(x).zeros(x.shape, bool)
        whole = none if self.integers is None else none | self.integers
        if self.box is None:
            return whole, whole
        lower, upper = self.box
        return whole | (x <= lower) | (x >= upper), whole | (lower >= upper)

    def rounded(self, x: Array) -> Array:
        # Adding 0 turns -0.0 into 0.0.
        return x if self.integers is None else namespace(x).where(self.integers, x.round() + 0, x)

    def moved(self, x: Array, step: Array, log: Array) -> Array:
        """The points after a step, which ends at a bound."""
        end = x + step * self.unit
        if self.log is not None:
            xp = namespace(end)
            end = xp.where(self.log.spans & log, x * xp.exp(step * self.log.unit), end)
        return clip(self.box, end.astype(self.x0.dtype))

    def step_between(self, x: Array, y: Array, log: Array) -> Array:
        step = (y - x) / self.unit
        if self.log is None:
            return step
        xp = namespace(step)
        return xp.where(self.log.spans & log, xp.log(y / x) / self.log.unit, step)

    def jumped(self, x: Array, step: Array, log: Array) -> Array:
        """The points after a random step. It is mirrored at a bound, where points would pile up."""
        end = self.moved(x, step, log)
        if self.box is None:
            return end
        hits = (end <= self.box[0]) | (end >= self.box[1])
        back = namespace(end).where(hits, self.step_between(x, end, log) - step, 0)
        return self.rounded(self.moved(end, back, log))

    def hopped(self, x: Array, step: Array, log: Array) -> Array:
        """As `jumped`, but an integer that has any step moves by one at least."""
        end = self.jumped(x, step, log)
        if self.integers is None:
            return end
        xp = namespace(end)
        one = xp.sign(step).astype(end.dtype)
        beside = clip(self.box, xp.where(clip(self.box, x + one) == x, x - one, x + one))
        return xp.where(self.integers & (end == x), beside, end)

    def scattered(self, offsets: Array, log: Array) -> Array:
        """Points of the region of starts, from numbers in [-1, 1]."""
        middle = self.middle
        if self.log is not None:
            middle = namespace(offsets).where(self.log.spans & log, self.log.middle, middle)
        return self.rounded(self.moved(middle, offsets * self.free, log))

    def at_any_size(self, sizes: Array, signs: Array, decades: Array) -> Array:
        """Points of the box, from numbers in [0, 1] that choose their sizes and signs.

        The sizes are log-uniform, from some `decades` below both the guess and 1 to as many above.
        """
        xp = namespace(sizes)
        lower, upper = (-xp.inf, xp.inf) if self.box is None else self.box
        guess = xp.log10(xp.where(self.x0 != 0, abs(self.x0), self.unit))
        least, most = xp.minimum(guess, 0) - decades, xp.maximum(guess, 0) + decades
        most = xp.minimum(most, xp.log10(xp.maximum(upper, -lower)))
        least = xp.maximum(least, xp.log10(xp.maximum(xp.maximum(lower, -upper), 0)))
        x = 10 ** (least + sizes * (most - least))
        x = xp.where((signs < OTHER_SIGN) == (self.x0 < 0), x, -x)
        x = clip(self.box, xp.where((x < lower) | (x > upper), -x, x).astype(self.x0.dtype))
        return self.rounded(xp.where((self.free > 0) & xp.isfinite(x), x, self.x0))

    def unit_at(self, x: Array) -> Array:
        """Each coordinate's unit at some points, on the finer of its scales. An integer's is 1."""
        xp, unit = namespace(x), self.unit
        if self.log is not None:
            unit = xp.where(self.log.spans, xp.minimum(x * self.log.unit, unit), unit)
        if self.integers is not None:
            unit = xp.where(self.integers, 1, unit)
        return xp.broadcast_to(unit, x.shape)

    def scale_at(self, x: Array) -> Array:
        """The unit, or less where a fit's parameter is far smaller, as within very wide bounds."""
        xp, unit = namespace(x), self.unit_at(x)
        if self.finest is None:
            return unit
        return xp.minimum(unit, xp.maximum(_SIZES * abs(x), self.finest))

    def is_same(self, x: Array, y: Array) -> Array:
        """Whether two points stand for one minimum."""
        return is_near(x, y, SAME_POINT * self.scale_at(x))


def spans_decades(low: Array, high: Array, lower: Array) -> Array:
    """Which coordinates of a region are worth a log scale."""
    return (lower > 0) & (high / DECADE >= low)


def new_space(
    x0: Array, low: Array, high: Array, box: Box, logs: bool, integers: Array, is_fit: bool = False
) -> Space:
    """For starts between `low` and `high`. `logs` says whether any coordinate may span decades."""
    xp = namespace(high - low)
    if integers is not None:  # With a margin, rounding gives the end values as often as the rest.
        margin = xp.where(integers & (low < high), 0.5, 0).astype(x0.dtype)
        low, high = low - margin, high + margin
    reach = high / 2 - low / 2
    unit, free, log = xp.where(reach > 0, reach, 1), (reach > 0).astype(x0.dtype), None
    if logs and box is not None:
        spans = spans_decades(low, high, box[0])
        least, most = xp.where(spans, low, 1), xp.where(spans, high, DECADE)
        log = LogScale(spans, xp.sqrt(least) * xp.sqrt(most), (xp.log(most) - xp.log(least)) / 2)
    finest = precision(x0) ** 0.25 * xp.minimum(unit, 1) if is_fit else None
    return Space(x0, box, high / 2 + low / 2, unit, free, log, integers, finest)
