"""The process that registers the deployments and starts their runs, for `hcmm-flows up`."""

import asyncio
import sys
from pathlib import Path
from typing import Any

from prefect import Flow, get_client
from prefect.deployments.runner import RunnerDeployment
from prefect.exceptions import ObjectNotFound
from prefect.runner import Runner
from prefect.types.entrypoint import EntrypointType

from hcmm_dask.staged import redact

from .batch import coded_matmul_batch
from .matmul import coded_matmul
from .svd import coded_svd

_POLL_SECONDS = 1


async def serve(verdict: Path) -> None:
    """Register the deployments and serve them.

    The file `verdict` appears after the registration. It is empty, or says why that failed.
    """
    # Schedules stay active while nothing serves them, so that missed runs are made up for.
    runner = Runner("hcmm-flows", query_seconds=_POLL_SECONDS, pause_on_shutdown=False)
    try:
        for deployment in (
            await _deployment(coded_matmul, "on-demand"),
            await _deployment(coded_svd, "on-demand"),
            await _deployment(coded_matmul_batch, "nightly", concurrency_limit=1),
        ):
            await runner.add_deployment(deployment)  # type: ignore[misc]
    except Exception as error:
        _write_whole(verdict, redact(str(error).partition("\n")[0]) or type(error).__name__)
        return
    _write_whole(verdict, "")
    await runner.start(webserver=False)


async def _deployment(flow: Flow[..., Any], name: str, **settings: Any) -> RunnerDeployment:
    """Describe a deployment, keeping whatever the user has set on an earlier one of its name."""
    async with get_client() as client:
        try:
            earlier = await client.read_deployment_by_name(f"{flow.name}/{name}")
        except ObjectNotFound:
            pass
        else:
            settings |= earlier.model_dump(include={"parameters", "paused", "tags"})
    deployment = RunnerDeployment.from_flow(
        flow, name, entrypoint_type=EntrypointType.MODULE_PATH, **settings
    )
    # An update sends the fields that are set, and an empty list would delete the schedules.
    deployment.model_fields_set.discard("schedules")
    return deployment


def _write_whole(path: Path, text: str) -> None:
    draft = path.with_suffix(".draft")
    draft.write_text(text)
    draft.rename(path)


if __name__ == "__main__":
    asyncio.run(serve(Path(sys.argv[1])))
