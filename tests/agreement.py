"""Whether two batches of trials agree, as far as rounding lets them."""

import numpy as np

from tests import reference

COUNTS = ("nit", "nfev", "njev")
_ULPS = 4 * np.finfo(float).eps
_TRIES = 200


def outcomes(result):
    """For each trial, its end and its counts."""
    names = "x", *COUNTS
    columns = [np.asarray(getattr(result, name)) for name in names]
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


def _differing(one, other):
    return {name for name in one if not np.max(np.abs(one[name] - other[name])) <= 1e-6}


class Referee:
    """Runs the reference, to learn which fields of a trial are decided by rounding.

    Near a minimum the descent test compares values that differ only in their last digits, so a
    fused multiplication is enough to change the count of tries.
    """

    def __init__(
        self,
        positions,
        method,
        fun=reference.rastrigin,
        grad=reference.rastrigin_gradient,
        **options,
    ):
        self.positions, self.fun, self.grad = np.asarray(positions), fun, grad
        self.options = {"method": method, **options}

    def outcome(self, trial, shake=lambda value: value):
        x, counts = reference.run(
            lambda x: shake(np.asarray(self.fun(x))),
            lambda x: shake(np.asarray(self.grad(x))),
            self.positions[trial],
            **self.options,
        )
        return {"x": x, **dict(zip(COUNTS, counts, strict=True))}

    def _firm(self, trial, names):
        """Those of the fields that stay as they are when values and gradients are ulps off."""
        rng, usual = np.random.default_rng(trial), self.outcome(trial)

        def shake(value):
            # A value near 0 is a difference of larger terms, and has their rounding.
            size = np.abs(value) + 1
            return value + _ULPS * size * rng.uniform(-1, 1, np.shape(value))

        for _ in range(_TRIES):
            if not (names := names - _differing(usual, self.outcome(trial, shake))):
                break
        return names

    def assert_agree(self, ones, others):
        """Every field of every trial agrees, unless rounding changes it in the reference too.

        Returns the mask of the trials that needed no excuse.
        """
        differing = [_differing(*pair) for pair in zip(ones, others, strict=True)]
        for trial, names in enumerate(differing):
            if names and (firm := self._firm(trial, names)):
                raise AssertionError(
                    f"Trial {trial} differs in {sorted(firm)}: {ones[trial]} and {others[trial]}"
                )
        return np.array([not names for names in differing])

    def assert_same_ends(self, x, y):
        self.assert_agree(*([{"x": end} for end in np.asarray(ends)] for ends in (x, y)))
