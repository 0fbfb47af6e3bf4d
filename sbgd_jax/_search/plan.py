"""The sizes of a search. They follow from shapes and the objective's cost, never from a clock."""

import dataclasses
import math

from sbgd_jax._search.model import Form
from sbgd_jax._swarm.objective import Cost

# A value with its gradient takes about as long as this many values.
_GRADIENT_COST = 3
# Up to this dimension a d * d matrix for each lane is affordable.
_DENSE_UP_TO = 64
# A gradient through this many operations takes seconds to compile: time for this many values.
_LONG_PROGRAM, _OPENING = 400, 12_000
# A turn in NumPy takes as long as this many additions, and compiling the loop as this many turns.
_TURN, _TURNS_TO_COMPILE = 700_000, 12_000
_PRELUDE = 32  # Turns before that in any case, so that an interruption finds an answer.
SECONDS_TO_COMPILE = 20  # A shorter search would be over before its loop is compiled.


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static choices of a search."""

    lanes: int  # Descents that advance together.
    samples: int  # Points in a turn that needs no gradient.
    renew_every: int  # Steps between two renewals of the lanes that have ended.
    dense: bool
    form: Form
    max_minima: int
    patience: int  # The most evaluations without a gain, for a search that stops by itself.
    differences: int  # The further values that a gradient takes.
    opening: int  # Samples before the first gradient.
    hurries: bool  # Whether descents have the first turns to themselves.
    # The turn at which an eager search compiles its loop.
    compile_at: float = dataclasses.field(compare=False)

    @property
    def turn_evals(self) -> int:
        """The values in a turn of descent."""
        return self.lanes * (1 + self.differences)

    @property
    def turn_cost(self) -> int:
        """Its time, in values. A fit's descents achieve so much more that they pay less."""
        return max((1 if self.form.squares else _GRADIENT_COST) * self.lanes, self.turn_evals)

    @property
    def most_evals(self) -> int:
        """The limit of a search that stops by itself."""
        return 8 * self.patience


def choose(
    cost: Cost,
    form: Form,
    dim: int,
    max_minima: int,
    *,
    budget: int | None,
    seconds: float | None,
    on_cpu: bool,
    eager: bool,
    has_target: bool,
) -> Plan:
    """The plan for an objective. `budget` is `max_evals`, if that is known now."""
    work = max(cost.work, _TURN) if cost.on_host else cost.work
    # A lane with a model also has Jacobians to take and systems to solve.
    step = work
    if form.has_model and not cost.on_host:
        step = work * (1 + dim / 10) + dim * dim * (dim / 10 + form.constraints / 2)
    # A small traced problem with a target is often one of many, and needs a descent or two.
    hurries = on_cpu and has_target and not eager and dim <= 16
    if on_cpu or cost.on_host:
        # Lanes are nearly free until the objective takes as long as the rest of a turn.
        most = 32 if dim <= 32 else 16 if dim <= _DENSE_UP_TO else 8 if dim <= 1000 else 4
        turn = _TURN * (3 if form.constraints else 2 if form.squares else 1)  # Theirs take longer.
        lanes = min(max(_power_of_two(int(turn / (step + 1))), 4), most)
        # Compiled, a lane costs its share, also while others polish.
        if form.squares and not eager:
            lanes = min(lanes, 8)
        if hurries:
            lanes = 2
    else:
        footprint = max(cost.width, dim * min(dim, _DENSE_UP_TO))
        if form.has_model:
            footprint = dim * max(cost.width, dim, form.constraints)
        lanes = min(max(_power_of_two((1 << 22) // footprint), 8), 512)
    if budget is not None:  # Each lane has to finish its descents.
        lanes = min(lanes, _power_of_two(budget // (256 * (1 + cost.differences))))
    long = (seconds or 0) >= SECONDS_TO_COMPILE
    if budget is not None:
        long = budget / lanes > _TURNS_TO_COMPILE / 2
    # The loop is compiled once the turns in NumPy have cost as much, or at once if they would.
    stays_on_host = cost.may_raise or cost.on_host or (on_cpu and lanes * step >= _TURN)
    sure_to_pay = (long and not has_target) or not on_cpu
    samples = 4 * lanes
    if not hurries and (budget is None or budget >= 10_000):
        samples = max(samples, min(_power_of_two(int(2 * _TURN / (work + 10 * dim))), 128))
    opens = eager and has_target and cost.length > _LONG_PROGRAM and dim <= 16
    opens &= not form.has_model  # Its result needs derivatives anyway.
    patience = _patience(step, dim, cost.differences, form.squares)
    return Plan(
        lanes=lanes,
        samples=samples,
        renew_every=(2 if form.squares else 3) if lanes > 1 and lanes * step < _TURN / 2 else 1,
        form=form,
        dense=dim <= _DENSE_UP_TO,
        max_minima=max_minima,
        patience=patience * max(lanes // 32, 1),  # A gain takes turns, however wide.
        differences=cost.differences,
        opening=_OPENING if opens else 0,
        hurries=hurries,
        compile_at=math.inf if stays_on_host else _PRELUDE if sure_to_pay else _TURNS_TO_COMPILE,
    )


def _power_of_two(most: int) -> int:
    return 1 << max(most.bit_length() - 1, 0)


def _patience(work: float, dim: int, differences: int, squares: bool) -> int:
    """More for cheap objectives and in more dimensions, where gains are rarer."""
    evaluations = 9e4 * min(max(dim, 5), 20) * math.sqrt(2000 / (work + 2000))
    evaluations = min(evaluations, 5e9 / (work + 1))
    least = 8000 * (1 + differences // 2)
    # A fit's descents are short, but a harmonic of the right answer is easily taken for it.
    return int(max(evaluations / 3, 16_000, least) if squares else max(evaluations, least))
