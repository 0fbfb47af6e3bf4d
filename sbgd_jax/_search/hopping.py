"""Where descents start: anywhere, or from the minima that the lanes call home."""

from typing import Any, NamedTuple

from sbgd_jax._descent.backend import Array, Backend, column
from sbgd_jax._search.archive import Champion
from sbgd_jax._search.descent import Lanes
from sbgd_jax._search.space import Space, chooses_log, jump, offset, scatter

_FRESH_SHARE = 0.2  # Of the descents; the others hop.
# A hop starts from the leader this often, or else from its lane's home. Where an earlier epoch did
# better, some of the former start from its champion.
_FROM_LEADER, _FROM_CHAMPION = 0.6, 0.2
_CROSSES, _KICKS = 0.2, 0.45  # Shares of the hops; the rest are shaken in all coordinates.
_RETURNS = 0.2  # The share of hops that should fall back.
_SMALLEST_SCALE = 0.02  # Of a change to a known minimum, as a share of the spread.


class Homes(NamedTuple):
    """Each lane's best minimum in this epoch. When they stop improving, all are forgotten."""

    x: Array
    heights: Array
    descents: Array  # In this epoch.
    improved: Array  # That count when the lowest home last fell.
    boldness: Array  # From 0 to 1; it grows while too many hops fall back to a known minimum.
    helped: Array  # Whether a home came from a cloud.


class Seeds(NamedTuple):
    """For each lane, the lowest point sampled since its last fresh start."""

    x: Array
    heights: Array
    log: Array


def settle(xp: Any, homes: Homes, lanes: Lanes, who: Array, hops: Array, slack: Array) -> Homes:
    """Some lanes move home if they ended lower, and at a height that is nobody's yet."""
    heights = xp.where(who, lanes.height, xp.inf)
    finite = xp.where(heights < xp.inf, heights, 0)
    # Descents are dropped near their end, so twins differ by a share of their gap to the leader.
    leader = homes.heights.min()
    near = slack + 1e-3 * (finite - xp.minimum(leader, finite))
    known = (abs(homes.heights[:, None] - finite) <= near).any(0)
    moves = (heights < homes.heights) & ~known
    boldness = homes.boldness + xp.where(who & hops, known - _RETURNS, 0).sum() / max(len(who), 32)
    descents = homes.descents + who.sum()
    return homes._replace(
        x=xp.where(moves, lanes.x, homes.x),
        heights=xp.where(moves, heights, homes.heights),
        descents=descents,
        boldness=xp.minimum(xp.maximum(boldness, 0), 1),
        improved=xp.where(heights.min() < leader - slack, descents, homes.improved),
    )


def restart_if_stalled(xp: Any, homes: Homes) -> tuple[Homes, Array]:
    """Begin a new epoch once this one has failed for as long as it had succeeded."""
    dim, n_lanes = homes.x.shape
    over = homes.descents - homes.improved > xp.maximum(homes.improved, 10 * dim + 2 * n_lanes)
    descents, improved = (xp.where(over, 0, count) for count in (homes.descents, homes.improved))
    heights = xp.where(over, xp.inf, homes.heights)
    return Homes(homes.x, heights, descents, improved, homes.boldness, homes.helped & ~over), over


def candidates(ops: Backend, space: Space, homes: Homes, n: int) -> tuple[Array, Array]:
    """Points to screen, and their scales. Half lie anywhere, and half are kicks of the leader."""
    xp, dim = ops.xp, len(homes.x)
    draws = ops.uniform(2 * dim + 3, n)
    shares, coins, (scale, count, log) = draws[:dim], draws[dim:-3], draws[-3:]
    log, index = chooses_log(log), homes.heights.argmin()
    few = coins <= xp.maximum(coins.min(0), count**2 * min(3 / dim, 0.7))
    step = xp.where(few, _kick(shares, scale) * space.free, 0)
    kicks = (xp.arange(n) >= n // 2) & (homes.heights[index] < xp.inf)
    kicked = jump(xp, space, column(xp, homes.x, index), step, log)
    return xp.where(kicks, kicked, scatter(xp, space, shares, log)), log


def _kick(shares: Array, scale: Array) -> Array:
    """Up to the width of the region, and often much less."""
    return (2 * shares - 1) * (0.1 + 1.9 * scale * scale)


def deal(xp: Any, seeds: Seeds, points: Array, heights: Array, log: Array) -> Seeds:
    """Deal samples out to the lanes, each of which keeps its lowest."""
    n_lanes = len(seeds.heights)
    index = heights.reshape(-1, n_lanes).argmin(0) * n_lanes + xp.arange(n_lanes)
    lower = heights[index] < seeds.heights
    new = points[:, index], heights[index], log[index]
    return Seeds(*(xp.where(lower, *pair) for pair in zip(new, seeds, strict=True)))


def propose(
    ops: Backend, space: Space, homes: Homes, seeds: Seeds, champion: Champion
) -> tuple[Array, ...]:
    """For each lane: a start, its radius and scale, and if it is fresh, seeded or a revisit."""
    xp, (dim, n_lanes) = ops.xp, homes.x.shape
    draws = ops.uniform(2 * dim + 6, n_lanes)
    shares, coins = draws[:dim], draws[dim:-6]
    anew, kind, scale, parent, mate, log = draws[-6:]
    log, leap = chooses_log(log), (2 * shares - 1) * space.free

    leader = column(xp, homes.x, homes.heights.argmin())
    revisits = (parent < _FROM_CHAMPION) & (champion.height < homes.heights.min())
    base = xp.where(revisits, champion.x, xp.where(parent < _FROM_LEADER, leader, homes.x))
    other = homes.x[:, xp.minimum((mate * n_lanes).astype("int32"), n_lanes - 1)]
    crossed = xp.where(coins < 0.5, offset(xp, space, base, other, log), 0)
    scale = scale + homes.boldness * (1 - scale) * 0.9
    few = coins <= xp.maximum(coins.min(0), (1 + 2 * homes.boldness) / dim)
    kicked = xp.where(few, _kick(shares, scale) * space.free, 0)
    shaken = _SMALLEST_SCALE ** (1 - scale) * leap
    step = xp.where(kind < _CROSSES, crossed, xp.where(kind < _CROSSES + _KICKS, kicked, shaken))
    size = abs(step).max(0)

    fresh = (anew < _FRESH_SHARE) | ~(homes.heights < xp.inf) | (size == 0)
    seeded = fresh & (seeds.heights < xp.inf) & (kind < 0.75)
    x = xp.where(fresh, scatter(xp, space, shares, log), jump(xp, space, base, step, log))
    radius = xp.where(fresh, xp.where(seeded, 0.01, 0.1), 0.1 * size)
    return (
        xp.where(seeded, seeds.x, x),
        radius,
        xp.where(seeded, seeds.log, log),
        fresh,
        seeded,
        revisits,
    )
