"""The policy of each scheme."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from hcmm_dask.dispatch.adaptive import AdaptivePolicy
from hcmm_dask.dispatch.fixed import FixedPolicy
from hcmm_dask.dispatch.layers import LayeredPolicy
from hcmm_dask.dispatch.policy import Deadline, Estimate, Locality
from hcmm_dask.planning.planner import ExecutionPlan
from hcmm_dask.planning.problem import FIXED_SCHEMES

# A task also waits for the workers that send it data, and a second attempt would burden them again.
_PATIENCE_WITH_FETCHES = Deadline(factor=2, grace=0.6)


def policy_for(
    plan: ExecutionPlan,
    estimate: Estimate,
    resumed: Mapping[int, Collection[int]],
    locality: Locality | None = None,
) -> LayeredPolicy:
    """Make the policy of a plan. `resumed` gives the finished tiles of each layer that has any."""
    common = plan.tiling, plan.code, plan.is_accurate, resumed
    if plan.scheme in FIXED_SCHEMES:
        seats = plan.resources.lanes
        return FixedPolicy(*common, seats=seats, shares_per_seat=plan.shares_per_lane)
    locality = None if plan.tiling.gathered else locality  # whose layers have to go in order
    policy = AdaptivePolicy(
        *common, estimate=estimate, parity_limit=plan.parity_limit, locality=locality
    )
    if plan.problem.reads_memory or plan.problem.destination.in_memory:
        policy.patience = _PATIENCE_WITH_FETCHES
    return policy
