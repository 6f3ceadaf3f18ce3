"""``M="auto"``: from the costs of A and the progress so far, to a preconditioner.

Every decision is the same one. There is a budget, the work that staying put is expected to take,
and the cheapest stronger route that fits in it is taken. Before the first step the budget comes
from facts about A; later, from the fall of the residual. These functions build and change nothing.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from spcg.linear.events import Reason

# Work is counted in entries of A read by a product, about 1 ns each.
# fmt: off
#                        Value   Unit        What it is, and where it comes from
OVERHEAD_WORK =          5e6   # work        Python's share of a trial of Jacobi; timed
STEP_OVERHEAD =          2000  # work        of a step on any matrix, however small; timed
JACOBI_STEP =            1.2   # products    a step of Jacobi, and twice that if complex; timed
AMG_ENTRY =              0.7   # work        of an entry read by a cycle, in single precision; timed
ICHOL_ENTRY =            1     # work        of a word of its factor, in both sweeps; timed
FREE_JACOBI_STEPS =      60    # steps       Jacobi is assumed to need at least these; fitted
CERTAIN_FACTOR_STEPS =   170   # steps       a factor this cheap costs at most twice an easy Jacobi
STEPS_PER_LAYER =        2.5   # steps       Jacobi's, for each layer of a mesh; Poisson to 1e-8
ZERO_ROW_SUM =           0.02  # of aᵢᵢ      a lesser row sum makes constants near-null; fitted
DIFFUSION_RADIUS =       1.2   # of aᵢᵢ      Σⱼ≠ᵢ|aᵢⱼ| in every row of a Laplacian, which has 1
FIXED_RADIUS =           0.3   # of aᵢᵢ      the same, of a row that ten Jacobi sweeps settle
AMG_OVERHEAD =           2e7   # work        Python's share of AMG's set-up; timed
AMG_SETUP =              80    # steps       of Jacobi, as are the next five; timed
AMG_ON_DIFFUSION =       80    # steps       a solve of about 20 cycles; timed
AMG_ON_MESHES =          370   # steps       of about 80 and a probe, on finite elements; timed
AMG_ON_OTHERS =          1000  # steps       a trial that fails costs 250, and one in three succeeds
AMG_ADAPTATION =         450   # steps       of AMG, to find near-null vectors and solve; timed
MIN_ADAPTED_STEPS =      100   # steps       of AMG; on the vectors found it takes about as many
ICHOL_SETUP =            300   # steps       160 on solids, 800 on curl-curl; timed
ICHOL_SOLVE =            1400  # steps       from 330 on solids to 4,400 on curl-curl; timed
MIN_RATE_STEPS =         12    # steps       of Jacobi, before its rate is extrapolated; fitted
MIN_TRIAL_STEPS =        30    # steps       of AMG or ichol, which end by then if they suit A
REVIEW_GROWTH =          1.5   # ratio       of steps between reviews, each of which costs a product
END_MARGIN =             1.3   # ratio       on the forecast of a run that is near its end; fitted
JACOBI_SLOWING =         2     # ratio       of its steps to their forecast: smooth errors go last
MAX_LEFT_PER_TAKEN =     3     # ratio       of steps: CG often stalls, and then ends all at once
MAX_LEFT_ON_MESHES =     25    # ratio       the same for Jacobi, which must still cross the mesh
SMALL_WORLD_FRONT =      0.3   # of rows     in one breadth-first front; a cube of 10³ has 0.075
BLOCK_SOLVES =           0.6   # solves      the work of CG for a column in a block; timed
BLOCK_APPLICATIONS =     0.5   # ratio       the same, of one application of a factor; timed
FACTOR_PREMIUM =         1.2   # ratio       paid for a factor, whose cost and accuracy are certain
SIDEWAYS_PENALTY =       2     # ratio       between AMG and ichol, which no forecast ranks; fitted
RETURN_PENALTY =         3     # ratio       on the observed cost of a route that was left; fitted
MEMORY_SHARE =           0.8   # ratio       of the memory left, that a factor may take
MAX_FALLBACK_WORK =      2e9   # work        spent on accuracy or after a breakdown: some seconds,
MAX_FALLBACK_STEPS =     3000  # steps       or so many steps of Jacobi, if that is more
PIVOTING_COST =          2     # ratio       of LU's work to that of a Cholesky factor of AᵀA; timed
MAX_FACTOR_BYTES =       2e9   # bytes       of a factor, unless that is under 4 times A's own
MAX_UNSCALED_CONTRAST =  1e6   # ratio       of row norms, beyond which a matrix-free A is scaled
# fmt: on


class Costs(Protocol):
    """What the policy reads of A. `forecast.Forecast` documents each."""

    solves: float
    jacobi_step: float
    is_diagonal: bool

    @property
    def routes(self) -> Mapping[str, float]: ...
    @property
    def is_small_world(self) -> bool: ...
    @property
    def least_jacobi_steps(self) -> float: ...
    @property
    def most_jacobi_steps(self) -> float: ...
    def factor_within(self, budget: float) -> Any: ...
    def least_factor_budget(self) -> float: ...


# The least cost of each route that was tried and left; infinite for one that failed.
Tried = Mapping[str, float]


class Progress(NamedTuple):
    """The preconditioner in use, the work of a step with it, its steps so far and still to come."""

    name: str
    step_work: float
    steps: int = 0
    steps_left: float = math.inf


class Decision(NamedTuple):
    """A preconditioner to build, with the plan of its factor if it has one."""

    name: str
    reason: Reason
    steps: float = 0
    plan: Any = None


def first(costs: Costs, tried: Tried) -> Decision:
    """The preconditioner to start with."""
    if costs.is_diagonal:
        return Decision("jacobi", Reason.DIAGONAL)
    if factor := _cheapest(costs, tried, "", OVERHEAD_WORK, Reason.SMALL, factor_only=True):
        return factor
    steps = min(max(FREE_JACOBI_STEPS, costs.least_jacobi_steps), costs.most_jacobi_steps)
    budget = OVERHEAD_WORK + costs.solves * steps * costs.jacobi_step
    reason = Reason.LAPLACIAN if steps > FREE_JACOBI_STEPS else Reason.SMALL
    if stronger := _cheapest(costs, tried, "", budget, reason):
        return stronger._replace(steps=steps)
    budget = OVERHEAD_WORK + min(CERTAIN_FACTOR_STEPS, costs.most_jacobi_steps) * costs.jacobi_step
    if factor := _cheapest(costs, tried, "", budget, Reason.SMALL, factor_only=True):
        return factor
    return Decision("jacobi", Reason.DOMINANT if _is_dominant(costs) else Reason.CHEAPEST)


def following(costs: Costs, tried: Tried, progress: Progress, trouble: Reason) -> Decision | None:
    """The preconditioner to change to, after slow progress, a breakdown or a doubtful x."""
    name, steps = progress.name, progress.steps
    if is_final(costs, name):
        return None
    if trouble == Reason.SLOW:
        # Later solves would save all of their steps, and this one only those that are left.
        saved = progress.steps_left * (JACOBI_SLOWING if name == "jacobi" else 1)
        saved += steps * (1 - 1 / costs.solves)
        saved = min(saved, _left_per_taken(costs, name) * steps)
        budget = saved * costs.solves * progress.step_work
        decision = _cheapest(costs, tried, name, budget, trouble)
    elif trouble == Reason.BREAKDOWN:
        decision = _cheapest(costs, tried, name, fallback_budget(costs), trouble)
        decision = decision or Decision("jacobi", trouble)
    else:
        decision = _cheapest(costs, tried, name, fallback_budget(costs), trouble, name != "jacobi")
    return decision and decision._replace(steps=steps)


def next_review(costs: Costs, tried: Tried, progress: Progress) -> float:
    """The steps with this preconditioner after which a change could first be justified."""
    name, step_work, steps, steps_left = progress
    if is_final(costs, name):
        return math.inf
    if name == "jacobi" and costs.solves == 1 and not steps and _is_dominant(costs):
        return FREE_JACOBI_STEPS
    budget = _cheapest_approximate(costs, tried, name)[0]
    if "cholesky" not in tried:
        budget = min(budget, costs.least_factor_budget() / FACTOR_PREMIUM)
    earned = budget / _left_per_taken(costs, name) / (costs.solves * step_work)
    least = MIN_RATE_STEPS if name == "jacobi" else MIN_TRIAL_STEPS
    # A run whose end is near is left to reach it.
    end = steps + END_MARGIN * steps_left if steps_left <= 2 * steps else 0
    return 1 + max(least, earned, REVIEW_GROWTH * steps, end)


def adaptation_steps(costs: Costs) -> float:
    """The steps of AMG after which a search for near-null vectors could first be justified."""
    return max(MIN_ADAPTED_STEPS, AMG_ADAPTATION / MAX_LEFT_PER_TAKEN / costs.solves)


def repays_adaptation(costs: Costs, progress: Progress) -> bool:
    """Whether the steps of AMG that are still to come cost more than that search."""
    saved = progress.steps_left + progress.steps * (1 - 1 / costs.solves)
    return progress.steps >= adaptation_steps(costs) and saved * costs.solves >= AMG_ADAPTATION


def observed_cost(costs: Costs, progress: Progress, trouble: Reason) -> float:
    """What to put in `Tried` for the route in use."""
    if trouble != Reason.SLOW:
        return math.inf
    steps = progress.steps + progress.steps_left
    return RETURN_PENALTY * steps * costs.solves * progress.step_work


def is_final(costs: Costs, name: str) -> bool:
    """Whether nothing is stronger than this preconditioner."""
    return name == "cholesky" or costs.is_diagonal


def fallback_budget(costs: Costs) -> float:
    """The work that a route may cost when there is no forecast to weigh it against."""
    return max(MAX_FALLBACK_WORK, MAX_FALLBACK_STEPS * costs.jacobi_step)


def _is_dominant(costs: Costs) -> bool:
    return costs.most_jacobi_steps < FREE_JACOBI_STEPS


def _left_per_taken(costs: Costs, name: str) -> float:
    """The most steps that a run is believed to have left, for each that it has taken.

    It bounds the regret: no route is bought for more than so many times what has been spent.
    """
    is_crossing = name == "jacobi" and not costs.is_small_world
    return MAX_LEFT_ON_MESHES if is_crossing else MAX_LEFT_PER_TAKEN


def _cheapest(
    costs: Costs,
    tried: Tried,
    current: str,
    budget: float,
    reason: Reason,
    factor_only: bool = False,
) -> Decision | None:
    """The cheapest stronger route within the budget, if there is one."""
    cost, name = (math.inf, "") if factor_only else _cheapest_approximate(costs, tried, current)
    if "cholesky" not in tried and (
        plan := costs.factor_within(FACTOR_PREMIUM * min(budget, cost))
    ):
        return Decision("cholesky", reason, plan=plan)
    return Decision(name, reason) if cost <= budget else None


def _cheapest_approximate(costs: Costs, tried: Tried, current: str) -> tuple[float, str]:
    """The cost and name of the better of AMG and incomplete Cholesky, unless it is in use."""
    weight = SIDEWAYS_PENALTY if current in costs.routes else 1
    others = ((name, cost) for name, cost in costs.routes.items() if name != current)
    priced = ((max(weight * cost, tried.get(name, 0)), name) for name, cost in others)
    return min(priced, default=(math.inf, ""))
