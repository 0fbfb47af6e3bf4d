"""The sizes of blocks, tiles and ladders. They change the speed, not the algorithm."""

import dataclasses
import math
from typing import NamedTuple

import jax

from sbgd_jax._problem.computation import Cost
from sbgd_jax._runtime.devices import platform_of, working_memory


@dataclasses.dataclass(frozen=True)
class Schedule:
    """How the engine arranges its work. What is left as None is chosen automatically.

    Attributes:
        block: How many trials advance together.
        tile: How many agents go through the objective together.
        ladder: How many step sizes each agent tries at once.
        narrow: Whether trials that are down to one agent finish in a loop of their own. That
            speeds up long runs and takes longer to compile.
        backend: Choose sizes for this backend ("cpu", "gpu" or "tpu"), and not for the data's.
        serial: Whether to take one trial at a time, in loops that a CPU runs as a single
            kernel. That suits cheap objectives, and has no use for `block` and `tile`.
        polynomials: Whether a CPU may take the objective's sin, cos, exp and log from
            polynomials, which are faster and differ by rounding.
        dense: Whether to work on all agents at once, the dead ones too. That suits cheap
            objectives on an accelerator, and has no use for `tile`.
    """

    block: int | None = None
    tile: int | None = None
    ladder: int | None = None
    narrow: bool | None = None
    backend: str | None = None
    serial: bool | None = None
    polynomials: bool = True
    dense: bool | None = None

    def __post_init__(self) -> None:
        for name in ("block", "tile", "ladder"):
            size = getattr(self, name)
            if size is not None and not (isinstance(size, int) and size >= 1):
                raise ValueError(f"{name} must be a positive integer or None, got {size!r}.")
        for name in ("serial", "polynomials", "dense"):
            if getattr(self, name) not in (True, False, *[None] * (name != "polynomials")):
                raise ValueError(f"{name} must be True or False, got {getattr(self, name)!r}.")
        if self.serial and self.dense:
            raise ValueError("serial and dense are two schedules, so only one can be True.")
        if self.backend not in (None, "cpu", "gpu", "tpu"):
            raise ValueError(f"backend must be 'cpu', 'gpu' or 'tpu', got {self.backend!r}.")

    @property
    def on_cpu(self) -> bool:
        """Whether sizes are chosen for a CPU."""
        return (self.backend or platform_of()) == "cpu"


class Sizes(NamedTuple):
    """A schedule with all sizes filled in."""

    block: int
    tile: int
    ladder: int
    wide_tile: int  # For work on one point per agent.
    loops_at_once: int  # How many trials go through a loop of their own together.
    scratch: int  # How many numbers a tile of work without the objective may touch.
    dense: bool = False  # Whether all agents of a block go through the objective at once.


class Load(NamedTuple):
    """The sizes of a batch."""

    n_trials: int
    n_agents: int
    dim: int
    state: int = 0  # The count of numbers in the method's own state, for each agent.
    data: int = 0  # The bytes of the objective's data that a trial shares with no other.


class _Budget(NamedTuple):
    """How many numbers may be held at each level."""

    block: int  # In the state of one block.
    tile: int  # In an intermediate array of one tile.
    batch: int  # In the state of the trials that wait for a place in the block.


_CPU = _Budget(block=1 << 19, tile=1 << 13, batch=1 << 22)
_ACCELERATOR = _Budget(block=1 << 25, tile=1 << 24, batch=1 << 25)
_AGENT_SCALARS = 16  # An agent has about so many numbers besides its position.
# A matrix product needs a few rows to be worth its weights' trip through the cache.
_FEWEST_POINTS = 8
_DOUBLE = 8  # In bytes.
_VECTOR = 4  # A CPU's vector holds so many doubles.
_FEWEST_IN_LOCKSTEP = 4096  # With so many agents in all, one kernel repays its compilation.
_WORK_IN_A_TILE = 20_000  # Of the serial schedule, in additions.
_MOST_SERIAL_WORK, _MOST_RUNGS, _LONG_ARRAY = 200_000, 32, 32
# Counted in additions, these are the most that a block's values may cost, and a call of Python.
_WORK_IN_A_BLOCK, _HOST_WORK = 5e7, 1e6
_SHORTEST_LADDER, _LONGEST_LADDER = 8, 64  # On an accelerator.
# A dense iteration takes some hundred values at every agent. A packed one has about twenty more
# turns of loops, at some 50 us each, and a large GPU makes 5e13 additions a second. So the two are
# level if one value at every agent costs about this much. It is an estimate, and was not timed.
_MOST_DENSE_WORK = 5e8


def evenly(total: int, most: int) -> int:
    """The size of the fewest equal parts of at most `most` that cover `total`."""
    return math.ceil(total / math.ceil(total / max(most, 1)))


def state_size(n_agents: int, numbers: int) -> int:
    """How many numbers a swarm holds, if each agent has `numbers` besides its scalars."""
    return n_agents * (numbers + _AGENT_SCALARS)


def batch_size(schedule: Schedule, cost: Cost, n_trials: int, n_agents: int, size: int) -> int:
    """How many trials are in memory at a time, if each holds `size` numbers."""
    most = _ACCELERATOR.batch / size
    if schedule.on_cpu:
        most = min(_CPU.batch / size, 8 * _affordable(cost, n_agents))
    return evenly(n_trials, max(int(most), schedule.block or 1))


def _affordable(cost: Cost, n_agents: int) -> float:
    """The most trials whose iteration leaves a CPU time to notice Ctrl-C."""
    return _WORK_IN_A_BLOCK / (n_agents * (_HOST_WORK if cost.on_host else cost.work + 1))


def turns_in_a_second(schedule: Schedule, cost: Cost, load: Load) -> int:
    """A cautious guess at how many turns a block takes in a second."""
    agents = _block_size(schedule, cost, load) * load.n_agents
    work = _HOST_WORK if cost.on_host else cost.of_an_agent(load.dim + load.state)
    return max(int(2 * _WORK_IN_A_BLOCK / (agents * work + 1e5)), 1)


def _block_size(schedule: Schedule, cost: Cost, load: Load) -> int:
    budget, n_trials = _CPU if schedule.on_cpu else _ACCELERATOR, load.n_trials
    fits = budget.block / state_size(load.n_agents, load.dim + load.state)
    if schedule.on_cpu:
        fits = min(fits, _affordable(cost, load.n_agents))
    # Refilling costs more than a block that is somewhat too large. Trials are the vector axis.
    block = n_trials if n_trials <= 2.5 * fits else _power_of_two(fits, n_trials)
    return min(schedule.block or block, n_trials)


def choose(schedule: Schedule, cost: Cost, load: Load, in_lockstep: bool) -> Sizes:
    """Fill in the sizes for a batch. A method `in_lockstep` has no line search and no dead."""
    budget, memory = _CPU if schedule.on_cpu else _ACCELERATOR, working_memory()
    block, dim = _block_size(schedule, cost, load), load.dim
    slots = block * load.n_agents
    # From 4096 numbers on, XLA hands a sum on a CPU to a library that is slower here.
    numbers = budget.tile // 4 if schedule.on_cpu else budget.tile
    # So many values and gradients fit in memory. In a tile, each agent has a copy of its data.
    values, gradients = (
        max(int(memory / (held + load.data + 1)), 1)
        for held in (cost.held, cost.held_by_derivatives)
    )
    points = min(max(numbers // cost.width, _FEWEST_POINTS), values)
    if cost.on_host:
        ladder = tile = wide_tile = 1
    elif schedule.on_cpu:
        # A search wastes half a ladder of values in the end, and pays a repack for every rung.
        balance = math.sqrt(2000 * (min(dim, 32) + 8) / (cost.work + 10))
        ladder = schedule.ladder or min(_power_of_two(balance, 32), points)
        tile = _power_of_two(min(points / ladder, slots / 4), 1024)
        wide_tile = _power_of_two(min(points, 4 * tile, slots / 2), 2048)
    else:
        # Every loop turn is a launch and a round trip to the host: take as few as fill the device.
        ladder = min(max(points // slots, _SHORTEST_LADDER), _LONGEST_LADDER, points)
        tile, wide_tile = max(points // (schedule.ladder or ladder), 1), points
    ladder, wide_tile = schedule.ladder or ladder, min(wide_tile, gradients)

    # A dense line search holds a ladder of values for each agent, and merging holds its distances.
    held = 0 if in_lockstep else max(ladder * cost.held, load.n_agents * _DOUBLE)
    fits = slots * max(held, cost.held_by_derivatives) <= memory
    dense = fits and _suits_dense(schedule, cost, slots, in_lockstep)
    return Sizes(
        block=block,
        tile=schedule.tile or tile,
        ladder=ladder,
        wide_tile=schedule.tile * 4 if schedule.tile else wide_tile,
        loops_at_once=_loops_at_once(schedule, load.n_trials, dim, wide_tile),
        scratch=budget.tile,
        dense=dense if schedule.dense is None else schedule.dense,
    )


def _suits_dense(schedule: Schedule, cost: Cost, slots: int, in_lockstep: bool) -> bool:
    """Whether it is faster to work on all of so many agents than to pack those that need it."""
    if cost.on_host or cost.may_raise or schedule.tile:
        return False
    if in_lockstep:
        return not schedule.on_cpu or slots * cost.width <= _CPU.batch
    # Under vmap, a loop in the objective would run as long as the wildest dead agent needs.
    is_cheap = slots * cost.work <= _MOST_DENSE_WORK and not cost.loops
    return is_cheap and not (schedule.on_cpu or schedule.block)


def suits_one_kernel(cost: Cost, load: Load, in_lockstep: bool) -> bool:
    """Whether the serial schedule is the faster one."""
    if in_lockstep:
        # Blocks of trials fill the vectors too, unless x is short. And they compile sooner.
        is_long = load.n_trials * load.n_agents >= _FEWEST_IN_LOCKSTEP
        if not (is_long and load.dim <= 2 * _VECTOR and cost.width < _LONG_ARRAY):
            return False
    return cost.fits_kernel and cost.work <= _MOST_SERIAL_WORK


def serial_sizes(schedule: Schedule, cost: Cost, load: Load) -> Sizes:
    """The sizes for one trial at a time. The `load` is that of the whole experiment."""
    # A search wastes half a ladder of values in the end, and each ladder has a fixed cost. With a
    # cheap objective that is most of a turn, so 16 rungs take hardly longer than 8.
    rungs = math.sqrt(40_000 / (cost.work + 5)) * (1 if cost.elementary else 2)
    ladder = max(_power_of_two(rungs, _MOST_RUNGS), _VECTOR)
    # A wide tile fills the vectors, but wastes its spare places once few agents are left. So it is
    # not for a swarm whose last agent may follow a long valley without a loop of its own.
    wide_tile = max(_power_of_two(_WORK_IN_A_TILE / (cost.work + 5), load.n_agents), _VECTOR)
    if load.n_agents < _FEWEST_POINTS or not (_is_wavy(cost) or narrows(schedule, cost, load)):
        wide_tile = 1
    if cost.width >= _LONG_ARRAY:  # One point fills the vectors.
        ladder = wide_tile = 1
    return Sizes(1, 1, min(schedule.ladder or ladder, _MOST_RUNGS), wide_tile, 1, _CPU.tile)


def _loops_at_once(schedule: Schedule, n_trials: int, dim: int, most: int) -> int:
    """How many trials go through a loop of their own, such as their test, together.

    From JAX 0.12 on, a CPU runs the loop of a lone trial as one kernel. That compiles sooner too.
    """
    if schedule.on_cpu and (jax.__version_info__ >= (0, 12) or n_trials < 32):
        return 1
    room = (1 << 15 if schedule.on_cpu else _ACCELERATOR.block) // (dim * min(dim, 100))
    return max(min(most, room), 1)


def narrows(schedule: Schedule, cost: Cost, load: Load) -> bool:
    """Whether a second loop for lone agents is worth its compilation."""
    n_trials, n_agents, dim = load[:3]
    if schedule.narrow is not None:
        return schedule.narrow and n_agents > 1
    pays = (n_trials >= 32 and not _is_wavy(cost)) or n_agents * dim > _CPU.block // 8
    return schedule.on_cpu and n_agents >= 8 and pays


def _is_wavy(cost: Cost) -> bool:
    """Between the many minima of such a function, a lone agent has no long way to go."""
    return bool(cost.elementary & {"sin", "cos"})


def _power_of_two(size: float, most: int) -> int:
    return min(1 << max(round(math.log2(max(size, 1))), 0), most)
