"""The job in which a product, its preparations and its verification all run."""

from __future__ import annotations

import secrets

from hcmm_dask.cluster.session import Session
from hcmm_dask.dispatch.estimates import Estimates
from hcmm_dask.dispatch.messages import Ping, Work
from hcmm_dask.engine.job import Job
from hcmm_dask.memory.chunks import OperandChunks
from hcmm_dask.options import Options
from hcmm_dask.planning.planner import ExecutionPlan
from hcmm_dask.product.graph import ProductGraph
from hcmm_dask.worker.specs import JobSpec, TaskResult, TaskSpec


class Findings:
    """The sink for tasks that need no pieces and write none. It keeps their results, by work."""

    def __init__(self) -> None:
        self.results: dict[Work, TaskResult] = {}

    def spec(self, work: Work, audited: TaskResult | None) -> TaskSpec:
        return TaskSpec(work, seed=secrets.randbits(62))

    def keep(self, work: Work, result: TaskResult) -> None:
        if not isinstance(work, Ping):
            self.results[work] = result


def product_job(
    session: Session,
    plan: ExecutionPlan,
    spec: JobSpec,
    chunks: OperandChunks,
    options: Options,
    began: float,
) -> Job:
    """Set up the job whose tasks apply the plan's operation to the sources in `spec`."""
    graph = ProductGraph(plan, spec, session.context, chunks)
    return Job(session, graph, Estimates(plan), options, began, graph.chunk_map)
