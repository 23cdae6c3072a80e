"""One `hcmm-flows up`, used through Prefect's command, its API and the flows as functions.

Each run of a deployment starts a process that imports Prefect, which takes seconds. So the quick
tests run each deployment, and call the flows as functions for the rest. Further routes are `long`.
"""

import base64
import json
import logging
import re
import shutil
import signal
from contextlib import ExitStack, chdir, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from xml.etree import ElementTree

import httpx
import numpy as np
import psutil
import pytest
import zarr
from distributed import Client
from prefect.artifacts import Artifact
from prefect.blocks.system import Secret
from prefect.events.worker import EventsWorker
from prefect.settings import PREFECT_API_URL, PREFECT_LOGGING_TO_API_ENABLED, temporary_settings

from hcmm_dask import HcmmError, InputError
from hcmm_flows import stages
from hcmm_flows.batch import coded_matmul_batch
from hcmm_flows.matmul import coded_matmul
from hcmm_flows.parameters import options_from
from hcmm_flows.svd import coded_svd
from tests.flows.stack import ROOT, Stack, documented, is_alive, wait_for
from tests.storage.s3 import SECRET, serving
from tests.support import assert_within_tolerance, gaussian, load, store

pytestmark = pytest.mark.timeout(600)

ON_DEMAND, NIGHTLY = "coded-matmul/on-demand", "coded-matmul-batch/nightly"
SVD = "coded-svd/on-demand"
A, B = gaussian(600, 200), gaussian(200, 500)
FOUR_LAYERS = {"a": "a.zarr", "b": "b.zarr", "scheme": "hierarchical", "profile": "1,1,1,1"}


@pytest.fixture(scope="module")
def _shared_stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stack")
    for name, values in {"a": A, "b": B, "inputs/north": A, "inputs/south": -A}.items():
        store(folder / f"{name}.zarr", values)
    with Stack(folder) as stack:
        yield stack


@pytest.fixture
def stack(_shared_stack):
    """Running, and with no trace of earlier tests in its products or its log."""
    stack = _shared_stack
    if stack.process.poll() is not None:
        stack.start()
    for product in set(stack.folder.glob("*.zarr*")) - {stack.folder / f"{x}.zarr" for x in "ab"}:
        shutil.rmtree(product)
    stack.earlier_output = len(stack.output)
    return stack


@pytest.fixture
def here(stack, tmp_path, monkeypatch):
    """Flows called in this process use the stack's server, and work in a folder of their own."""
    monkeypatch.chdir(tmp_path)
    with temporary_settings({PREFECT_API_URL: stack.url, PREFECT_LOGGING_TO_API_ENABLED: False}):
        yield
        EventsWorker.drain_all()


@contextmanager
def held_halfway(stack):
    """The stack's workers finish two layers of a product, and stay in the third."""
    gate = stack.folder / "gate"

    def install():
        import time
        from contextlib import nullcontext

        from hcmm_dask.worker.context import TaskContext

        def step(self, name):
            self.checkpoint()
            while name == "multiply" and self.spec.work.share.layer >= 2 and gate.exists():
                self.checkpoint()
                time.sleep(0.02)
            return nullcontext()

        TaskContext.step = step

    with Client(stack.scheduler, set_as_default=False) as client:
        client.run(install)
    gate.touch()
    try:
        yield
    finally:
        gate.unlink()


def wait_until_halfway(stack, run):
    def halfway():
        state = stack.state(run)
        assert state["type"] in ("SCHEDULED", "PENDING", "RUNNING"), state["message"]
        return stack.artifacts(run).get("hcmm-progress", {}).get("data") == 50

    wait_for(halfway)


def assert_resumes(stack, out, **options):
    """Call the flow in this process, and see that it takes over the first two layers."""
    parameters = {"out": out, "scheduler": stack.scheduler, **FOUR_LAYERS, **options}
    with chdir(stack.folder):
        state = coded_matmul(**parameters, return_state=True)
    summary = stack.artifacts(str(state.state_details.flow_run_id))["hcmm-summary"]["data"]
    assert ", 2 resumed" in summary
    assert_product(stack.folder / out)


def run_id(output):
    return re.search(r"UUID: (\S+)", output)[1]


def assert_product(path, a=A, b=B):
    assert_within_tolerance(load(path), a, b)


def test_a_deployment_run_writes_the_product_and_its_artifacts(stack):
    run = run_id(stack.shell(documented("prefect.md", "coded-matmul/on-demand")))
    assert_product(stack.folder / "c.zarr")

    shown = {key: artifact["data"] for key, artifact in stack.artifacts(run).items()}
    assert shown["hcmm-progress"] == 100
    assert "600 × 500 float64" in shown["hcmm-plan"]
    assert re.search(r"### Workers.*\| worker-0 \|.*### Layers", shown["hcmm-summary"], re.DOTALL)
    picture = base64.b64decode(shown["hcmm-timeline"].removeprefix("data:image/svg+xml;base64,"))
    assert "worker-0" in "".join(ElementTree.fromstring(picture).itertext())
    links = re.findall(r"\((http.*)\)", shown["hcmm-dashboard"])
    assert [link.rpartition("/")[2] for link in links] == ["status", "hcmm"]
    for link in links:
        assert link in stack.output  # so it ran on the lasting cluster
        assert httpx.get(link, timeout=60, trust_env=False).is_success

    stages = ["inspect c.zarr", "connect", "plan c.zarr", "multiply c.zarr", "report c.zarr"]
    wait_for(lambda: [task["name"] for task in stack.tasks(run)] == stages)


@pytest.mark.long
@pytest.mark.usefixtures("here")
def test_a_decomposition_runs_and_is_then_up_to_date(stack):
    run = run_id(stack.shell(documented("prefect.md", "run coded-svd/on-demand")))
    values = zarr.open_array(stack.folder / "pca.zarr/s")[...]
    np.testing.assert_allclose(values, np.linalg.svdvals(A - A.mean(axis=0))[:5], 1e-3)
    assert "Singular value" in stack.artifacts(run)["hcmm-summary"]["data"]
    paths = (str(stack.folder / name) for name in ("a.zarr", "pca.zarr"))
    assert coded_svd(*paths, 5, center=True, scheduler="not needed") is None


@pytest.mark.usefixtures("here")
def test_a_run_does_a_whole_job_and_logs_its_progress(stack, monkeypatch):
    logged = []  # by a filter, since Prefect replaces the handlers when its first flow starts
    note = [lambda record: logged.append(record.getMessage()) or True]
    monkeypatch.setattr(logging.getLogger("prefect.task_runs"), "filters", note)
    files = [str(stack.folder / f"inputs/{name}.zarr") for name in ("north", "south")]
    options = {"measure": "correlation", "top_k": 1, "chunks": "7,1", "compress": True}
    coded_matmul(files, files, "c.zarr", transpose_b=True, scheduler=stack.scheduler, **options)
    index = zarr.open_array("c.zarr/index")
    assert (index.chunks, index[:, 0].tolist()) == ((7, 1), list(range(2 * len(A))))
    assert re.search(r" 0% after.* 100% after", " ".join(["", *logged]), re.DOTALL)


@pytest.mark.usefixtures("here")
def test_a_product_that_is_up_to_date_is_left_alone(stack, tmp_path):
    paths = stack.folder / "a.zarr", stack.folder / "b.zarr", tmp_path / "c.zarr"
    assert coded_matmul(*paths, scheduler=stack.scheduler, workers=5).plan.workers == 5
    made = (paths[2] / "zarr.json").read_bytes()
    assert coded_matmul(*paths, scheduler="tcp://127.0.0.1:1") is None
    assert coded_matmul(*paths, scheduler="tcp://127.0.0.1:1", overwrite="outdated") is None
    assert (paths[2] / "zarr.json").read_bytes() == made
    assert_product(paths[2])
    assert coded_matmul(*paths, scheduler=stack.scheduler, overwrite="outdated", dtype="float32")
    assert load(paths[2]).dtype == np.float32


@pytest.mark.usefixtures("here")
def test_the_documented_nightly_svd_is_redone_when_a_file_arrives_and_only_then(stack, monkeypatch):
    def assert_decomposes(matrix):
        values = zarr.open_array("eofs.zarr/s")[...]
        expected = np.linalg.svdvals(matrix - matrix.mean(axis=0))[:5]
        np.testing.assert_allclose(values, expected, 1e-3)

    def night(**changes):
        return coded_svd(**(parameters | changes), scheduler=stack.scheduler)

    monkeypatch.chdir(stack.folder)
    exec(documented("prefect.md", "days/*.zarr"), {})
    deployment = stack.deployment(SVD)
    (schedule,) = deployment["schedules"]
    stack.api("DELETE", f"/deployments/{deployment['id']}/schedules/{schedule['id']}")
    assert (schedule["schedule"]["cron"], schedule["active"]) == ("0 3 * * *", True)
    parameters, days = schedule["parameters"], A[:90, :12]

    store("days/1.zarr", days[:50])
    assert night() is not None
    assert night() is None
    assert_decomposes(days[:50])

    store("days/2.zarr", days[50:])
    with pytest.raises(InputError, match="already exists"):
        night(overwrite=False)
    run = stack.submit(SVD, **parameters | {"out": "eofs.zarr \n"})  # as pasted into the form
    assert stack.ending(run)["type"] == "COMPLETED"
    assert_decomposes(days)
    shown = {key: artifact["data"] for key, artifact in stack.artifacts(run).items()}
    assert shown.keys() == {"hcmm-dashboard", "hcmm-progress", "hcmm-summary"}
    assert (shown["hcmm-progress"], "Singular value" in shown["hcmm-summary"]) == (100, True)
    assert night() is None
    assert night(rank=4) is not None
    with pytest.raises(InputError, match="never replaced"):
        night(out="b.zarr")


@pytest.mark.long
def test_what_dies_is_started_again(stack):
    def processes(word):
        return {one for one in stack.family() if is_alive(one) and word in " ".join(one.cmdline())}

    for word in ("dask_worker", "hcmm_flows.runner"):
        before = processes(word)
        min(before, key=lambda one: one.pid).kill()
        wait_for(lambda word=word, before=before: processes(word) - before)
    with Client(stack.scheduler, set_as_default=False) as client:
        client.wait_for_workers(len(processes("dask_worker")), timeout=120)
    run = stack.submit(ON_DEMAND, a="a.zarr", b="b.zarr", out="revived.zarr")
    assert stack.ending(run)["type"] == "COMPLETED"


def test_every_parameter_of_the_forms_is_described(stack):
    for name in (ON_DEMAND, NIGHTLY, SVD):
        properties = stack.deployment(name)["parameter_openapi_schema"]["properties"]
        assert {"a", "rank" if "svd" in name else "b", "out", "scheduler", "scheme"} <= {
            *properties
        }
        assert [key for key, field in properties.items() if not field.get("description")] == []


def test_the_batch_deployment_allows_one_run_at_a_time(stack):
    assert stack.deployment(NIGHTLY)["global_concurrency_limit"]["limit"] == 1


def test_everything_listens_on_loopback(stack):
    hosts = set()
    for process in stack.family():
        with suppress(psutil.NoSuchProcess):
            hosts |= {c.laddr.ip for c in process.net_connections() if c.status == "LISTEN"}
    assert hosts == {"127.0.0.1"}


def test_bad_input_fails_in_one_line_without_a_retry_or_the_password(stack):
    missing = stack.url.replace("//", "//reader:hunter22@") + "/missing.npy?token=hunter22"
    run = stack.submit(ON_DEMAND, a=missing, b="b.zarr", out="never.zarr")
    ending = stack.ending(run)
    assert ending["type"] == "FAILED"
    assert re.search("InputError: .*missing.npy", ending["message"])

    tasks = wait_for(lambda: [task for task in stack.tasks(run) if task["state_type"] == "FAILED"])
    assert [task["run_count"] for task in tasks] == [1]
    wait_for(lambda: "Flow run encountered an exception" in stack.logs(run))
    wait_for(lambda: not stack.is_running_a_flow())
    assert re.search("InputError: .*missing.npy", stack.logs(run).splitlines()[-1])
    assert "unexpected" not in stack.logs(run) + stack.output[stack.earlier_output :]
    name = stack.api("GET", f"/flow_runs/{run}")["name"]
    assert name == "missing.npy × b.zarr → never.zarr"
    assert "Traceback" not in stack.logs(run)
    seen = [ending, tasks, stack.logs(run), stack.artifacts(run), stack.output]
    assert "hunter22" not in json.dumps(seen)


@pytest.mark.usefixtures("here")
def test_a_cancelled_run_frees_the_cluster_and_the_next_resumes(stack):
    with held_halfway(stack), Client(stack.scheduler, set_as_default=False) as client:
        run = stack.submit(ON_DEMAND, out="cancelled.zarr", **FOUR_LAYERS)
        wait_until_halfway(stack, run)
        assert any(client.processing().values())
        stack.api("POST", f"/flow_runs/{run}/set_state", state={"type": "CANCELLING"})
        assert stack.ending(run)["type"] == "CANCELLED"
        wait_for(
            lambda: not client.run_on_scheduler(lambda dask_scheduler: [*dask_scheduler.tasks])
        )
        wait_for(
            lambda: not any(client.run(lambda dask_worker: [*dask_worker.active_keys]).values())
        )
    assert not (stack.folder / "cancelled.zarr").exists()
    assert "crash" not in stack.output[stack.earlier_output :].lower()

    assert_resumes(stack, "cancelled.zarr")


@pytest.mark.usefixtures("here")
def test_a_retry_resumes(stack, monkeypatch):
    def release_after_the_timeout(record):
        if "no task has finished" in record.getMessage():
            timeouts.append(record)
            holding.close()
        return True

    timeouts = []
    monkeypatch.setattr(stages.multiply, "retry_delay_seconds", 0)
    monkeypatch.setattr(
        logging.getLogger("prefect.task_runs"), "filters", [release_after_the_timeout]
    )
    with ExitStack() as holding:
        holding.enter_context(held_halfway(stack))
        assert_resumes(stack, "retried.zarr", timeout=5)
    assert timeouts


@pytest.mark.long
def test_a_flow_is_a_function_that_starts_a_cluster_if_it_must(stack):
    stack.python(documented("prefect.md", "import coded_matmul"))
    assert_product(stack.folder / "gram.zarr", A.T, A)


@pytest.mark.long
def test_the_documented_batches_run_and_the_second_learns_from_the_first(stack):
    first = run_id(stack.shell(documented("prefect.md", "a=inputs/*.zarr")))
    date = stack.api("GET", f"/flow_runs/{first}")["expected_start_time"][:10]
    assert_product(stack.folder / f"products/{date}/north.zarr")
    assert_product(stack.folder / f"products/{date}/south.zarr", -A)
    kept = stack.artifacts(first)[f"hcmm-history-{stack.deployment(NIGHTLY)['id']}"]["data"]
    assert json.loads(kept)["format"] == 1

    second = run_id(stack.shell(documented("prefect.md", "jobs=")))
    product = load(stack.folder / "ab.zarr")
    assert_product(stack.folder / "covariance.zarr", product.T, product)
    wait_for(lambda: re.search("Starting from the speeds of [1-9]", stack.logs(second)))


@pytest.mark.usefixtures("here")
def test_a_batch_computes_only_what_is_out_of_date(stack):
    def statuses(**options):
        parameters = {"scheduler": stack.scheduler, **options}
        outcomes = coded_matmul_batch("in/*.zarr", "b.zarr", "out/{name}.zarr", **parameters)
        return [outcome.status for outcome in outcomes]

    for name, values in {"in/1": A, "in/2": A, "b": B}.items():
        store(f"{name}.zarr", values)
    assert statuses() == ["computed", "computed"]
    assert json.loads(Artifact.get("hcmm-history").data)["workers"]
    assert statuses(scheduler="not an address, and not needed") == ["up to date", "up to date"]
    store("in/2.zarr", 2 * A, overwrite=True)
    assert statuses() == ["up to date", "computed"]
    assert_product("out/2.zarr", 2 * A)
    assert statuses(skipna=True) == ["computed", "computed"]
    assert statuses(skipna=True, overwrite="outdated") == ["up to date", "up to date"]
    assert statuses(skipna=True, overwrite=True) == ["computed", "computed"]


@pytest.mark.usefixtures("here")
def test_bad_jobs_fail_the_batch_but_not_the_other_jobs(stack, tmp_path):
    a, b = store("a.zarr", A), store("b.zarr", B)
    (tmp_path / "notes").write_text("mine")
    jobs = [
        {"a": b, "out": "shapes.zarr"},
        {"a": a, "out": "notes"},
        {"a": Path(a), "out": Path("<b>.zarr")},
    ]
    state = coded_matmul_batch(b=b, jobs=jobs, scheduler=stack.scheduler, return_state=True)
    with pytest.raises(HcmmError, match=r"2 of 3 products failed, the first being shapes\.zarr"):
        state.result()
    assert_product("<b>.zarr")
    assert (tmp_path / "notes").read_text() == "mine"
    table = stack.artifacts(str(state.state_details.flow_run_id))["hcmm-batch"]["data"]
    rows = [tuple(row.split(" | ")[:2]) for row in table.splitlines()[2:]]
    assert rows == [
        ("| shapes.zarr", "failed"),
        ("| notes", "failed"),
        (r"| \<b\>.zarr", "computed"),
    ]


@pytest.mark.usefixtures("here")
def test_storage_options_come_from_a_secret_block():
    exec(documented("prefect.md", "Secret("), {})
    options = options_from({"storage_secret": "archive"})
    assert options.storage_options == {"key": "ACCESS-KEY", "secret": "SECRET-KEY"}
    for name in ("absent", '{"key": "hunter22"}'):
        with pytest.raises(InputError, match=r"^storage_secret names no Secret block; see [^{]*$"):
            options_from({"storage_secret": name})


@pytest.mark.usefixtures("here")
def test_a_secret_opens_an_object_store_and_shows_nowhere(stack):
    with serving() as s3:
        bucket = s3.bucket()
        urls = s3.store(f"{bucket}/a", A), s3.store(f"{bucket}/b", B), f"{bucket}/c"
        Secret(value=s3.options).save("emulator")
        given = {"scheduler": stack.scheduler, "storage_secret": "emulator"}
        state = coded_matmul(*urls, **given, return_state=True)
        assert_within_tolerance(s3.load(state.result().output), A, B)
    run = str(state.state_details.flow_run_id)
    seen = [stack.api("GET", f"/flow_runs/{run}"), stack.tasks(run), stack.artifacts(run)]
    assert urls[2] in json.dumps(seen)
    assert SECRET not in json.dumps(seen)


@pytest.mark.long
def test_batch_runs_do_not_overlap(stack):
    with held_halfway(stack):
        first = stack.submit(NIGHTLY, out="first.zarr", **FOUR_LAYERS)
        wait_until_halfway(stack, first)
        second = stack.submit(NIGHTLY, out="second.zarr", **FOUR_LAYERS)
        wait_for(lambda: stack.state(second)["name"] == "AwaitingConcurrencySlot")
        stack.api("DELETE", f"/flow_runs/{second}")
    assert stack.ending(first)["type"] == "COMPLETED"


@pytest.mark.long
def test_a_schedule_fires_with_the_date_in_its_own_time_zone(stack):
    schedules = f"/deployments/{stack.deployment(NIGHTLY)['id']}/schedules"
    # Prefect looks at new schedules every 5 s. Should it miss this start, the next one follows.
    start = datetime.now(UTC) + timedelta(seconds=6)
    schedule = {"interval": 10, "anchor_date": start.isoformat(), "timezone": "Asia/Tokyo"}
    parameters = {"a": "a.zarr", "b": "b.zarr", "out": "scheduled{date:%z}.zarr"}
    (created,) = stack.api("POST", schedules, [{"schedule": schedule, "parameters": parameters}])
    try:
        wait_for((stack.folder / "scheduled+0900.zarr").exists)
    finally:
        stack.api("DELETE", f"{schedules}/{created['id']}")
    assert_product(stack.folder / "scheduled+0900.zarr")


@pytest.mark.long
def test_the_work_pool_route_runs(stack):
    shutil.copytree(ROOT / "deploy", stack.folder / "deploy")
    with stack.background(documented("deployment.md", "prefect worker start")):
        wait_for(lambda: stack.api("POST", "/work_pools/filter", limit=1))
        run = run_id(stack.shell(documented("deployment.md", "--prefect-file")))
    assert_product(stack.folder / "pooled.zarr")
    assert stack.api("GET", f"/flow_runs/{run}")["work_pool_name"] == "hcmm"
    nightly = stack.deployment("coded-matmul-batch/pooled-nightly")
    (entry,) = nightly["schedules"]
    assert (entry["schedule"]["cron"], entry["active"]) == ("0 2 * * *", False)
    assert nightly["global_concurrency_limit"]["limit"] == 1
    assert nightly["parameter_openapi_schema"]["properties"]["scheme"]["description"]


@pytest.mark.long
def test_up_can_use_a_server_and_a_scheduler_that_it_leaves_running(stack, tmp_path):
    with Stack(tmp_path, "--prefect-api", stack.url, "--scheduler", stack.scheduler) as guest:
        assert (guest.url, guest.scheduler) == (stack.url, stack.scheduler)
        assert not any("dask_worker" in " ".join(one.cmdline()) for one in guest.family())
        assert guest.stop(signal.SIGTERM) == []
    assert guest.process.returncode == 0
    assert list(guest.temporary.iterdir()) == []
    assert stack.api("GET", "/health")
    with Client(stack.scheduler, set_as_default=False) as client:
        assert client.submit(abs, -1).result() == 1


def schedule_nightly(stack):
    stack.python(documented("prefect.md", "DeploymentUpdate"))
    stack.shell(documented("prefect.md", "schedule create"))


def unschedule_nightly(stack):
    """Having checked that the schedule is as the docs set it."""
    nightly = stack.deployment(NIGHTLY)
    assert nightly["parameters"]["a"] == "inputs/*.zarr"
    assert not nightly["paused"]
    (entry,) = nightly["schedules"]
    assert (entry["schedule"]["cron"], entry["active"]) == ("0 2 * * *", True)
    stack.api("DELETE", f"/deployments/{nightly['id']}/schedules/{entry['id']}")
    stack.api("PATCH", f"/deployments/{nightly['id']}", parameters={})


def interrupt_halfway(stack, deployment, out):
    with held_halfway(stack):
        run = stack.submit(deployment, out=out, **FOUR_LAYERS)
        wait_until_halfway(stack, run)
        assert stack.stop(signal.SIGINT) == []
    return run


@pytest.mark.long
def test_a_restart_keeps_schedule_and_work(stack):
    schedule_nightly(stack)
    run = interrupt_halfway(stack, ON_DEMAND, "interrupted.zarr")
    stack.start()
    assert stack.state(run)["type"] == "CANCELLED"
    unschedule_nightly(stack)

    again = stack.submit(ON_DEMAND, out="interrupted.zarr", **FOUR_LAYERS)
    assert stack.ending(again)["type"] == "COMPLETED"
    assert ", 2 resumed" in stack.artifacts(again)["hcmm-summary"]["data"]


def test_ctrl_c_leaves_nothing(stack):
    interrupt_halfway(stack, NIGHTLY, "last.zarr")
    assert stack.process.returncode == 0
    assert list(stack.temporary.iterdir()) == []
