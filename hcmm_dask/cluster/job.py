"""A plan on a session's workers, where a product, its preparations and a verification all run."""

from __future__ import annotations

import secrets
from collections.abc import Callable, Iterable
from typing import Self

from hcmm_dask.cluster.driver import ResultTracker
from hcmm_dask.cluster.graph import Graph
from hcmm_dask.cluster.session import Session
from hcmm_dask.dispatch.coordinator import Coordinator
from hcmm_dask.dispatch.estimates import Estimates
from hcmm_dask.dispatch.messages import Ping, Work
from hcmm_dask.dispatch.policy import Policy, TaskListPolicy
from hcmm_dask.options import Options
from hcmm_dask.planning.planner import ExecutionPlan
from hcmm_dask.worker.specs import JobSpec, TaskResult, TaskSpec

Observer = Callable[[Coordinator], None]
"""Is called between events, with the coordinator of the current round."""


class Findings:
    """The results of tasks that need nothing but their own description, by their work."""

    def __init__(self) -> None:
        self.results: dict[Work, TaskResult] = {}

    def spec(self, work: Work, audited: TaskResult | None) -> TaskSpec:
        return TaskSpec(work, seed=secrets.randbits(62))

    def keep(self, work: Work, result: TaskResult) -> None:
        if not isinstance(work, Ping):
            self.results[work] = result


class Job:
    """Runs rounds of tasks on the same workspaces, each round past slow and lost workers."""

    def __init__(
        self, session: Session, plan: ExecutionPlan, spec: JobSpec, options: Options, began: float
    ) -> None:
        graph = Graph(
            session.client, session.annotations, spec, session.context, plan.encoded_bytes
        )
        self.driver = session.driver(graph, options, began)
        self.estimate = Estimates(plan)

    def __enter__(self) -> Self:
        self.driver.__enter__()
        return self

    def __exit__(self, *error: object) -> None:
        self.driver.__exit__(*error)

    def run(
        self, policy: Policy, tracker: ResultTracker, observe: Observer, *, audit: bool = False
    ) -> Coordinator:
        """Run a round until the policy is done, and return the coordinator that saw to it."""
        coordinator = Coordinator(policy, self.estimate, audit=audit)
        self.driver.run(coordinator, tracker, lambda: observe(coordinator))
        return coordinator

    def run_all(self, works: Iterable[Work], tracker: ResultTracker, observe: Observer) -> None:
        """Run a round of independent tasks, if there are any."""
        if not (policy := TaskListPolicy(works)).done:
            self.run(policy, tracker, observe)
