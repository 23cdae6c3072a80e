"""The output is whole or does not open, and interrupted work resumes."""

import errno
import json
import random
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import hcmm_dask as hcmm
from tests.support import (
    assert_within_tolerance,
    gaussian,
    interrupted,
    load,
    multiply_with,
    store,
)

A, B = gaussian(400, 300), gaussian(300, 360)
MANY_TILES = {"profile": (4,) * 6}


@pytest.fixture
def paths(tmp_path):
    return store(tmp_path / "a", A), store(tmp_path / "b", B), tmp_path / "c"


def stage_of(out):
    return Path(f"{out}.hcmm-partial")


def interrupt(paths, client, **options):
    with interrupted(tiles=4) as observer:
        multiply_with(None, *paths, client, observer, **options)


def test_the_product_records_its_making_and_is_an_operand(client, paths, tmp_path):
    hcmm.multiply(*paths, client=client)
    provenance = xr.open_zarr(paths[2]).attrs["hcmm"]
    assert (provenance["format"], provenance["a"], provenance["b"]) == (1, *paths[:2])
    assert provenance["options"]["tolerance"] == 1e-12
    hcmm.multiply(paths[2], paths[1], tmp_path / "d", client=client, transpose_b=True)
    assert_within_tolerance(load(tmp_path / "d"), load(paths[2]), B.T)


@pytest.mark.parametrize("options", [{}, {"scheme": "hierarchical", "code": "chebyshev"}])
def test_the_same_call_resumes(client, paths, options):
    interrupt(paths, client, **MANY_TILES, **options)
    assert not paths[2].exists()
    report = hcmm.multiply(*paths, client=client, **MANY_TILES, **options)
    assert 4 <= report.tiles_resumed < report.tiles
    assert sum(worker.shares for worker in report.workers) <= report.tiles - report.tiles_resumed
    assert_within_tolerance(load(paths[2]), A, B)
    assert not stage_of(paths[2]).exists()


def test_a_split_sum_resumes_on_fewer_workers(workers, tmp_path):
    x = gaussian(80_000, 6)
    paths = *[store(tmp_path / "x", x, (5000, 6))] * 2, tmp_path / "c"
    with interrupted() as observer:
        multiply_with(None, *paths, workers.client, observer, transpose_a=True)
    workers.client.retire_workers(list(workers.members())[:1])
    report = hcmm.multiply(*paths, client=workers.client, transpose_a=True)
    assert (report.plan.workers, report.plan.inner_parts) == (3, 4)
    assert report.tiles_resumed
    assert_within_tolerance(load(paths[2]), x.T, x)


def test_a_changed_input_or_option_starts_afresh(client, paths):
    interrupt(paths, client, **MANY_TILES)
    zarr.open_array(paths[0], mode="r+")[:] = -A
    assert hcmm.multiply(*paths, client=client, **MANY_TILES).tiles_resumed == 0
    assert_within_tolerance(load(paths[2]), -A, B)
    interrupt(paths, client, overwrite=True, **MANY_TILES)
    report = hcmm.multiply(*paths, client=client, overwrite=True, skipna=True, **MANY_TILES)
    assert report.tiles_resumed == 0


def test_an_input_that_changes_during_the_run_gives_no_product(client, paths):
    def observer(progress):
        zarr.open_array(paths[0], mode="r+")[0, 0] = progress.seconds

    with pytest.raises(hcmm.StorageError, match="input changed"):
        multiply_with(None, *paths, client, observer)
    assert not paths[2].exists()


def test_damaged_pieces_are_recomputed(client, paths):
    interrupt(paths, client, **MANY_TILES)
    stage = stage_of(paths[2])
    staged = [
        entry[-1] for page in stage.glob("journal/*") for entry in json.loads(page.read_text())
    ]
    truncated, zeroed, removed = (stage / "pieces" / name for name in staged[:3])
    truncated.write_bytes(truncated.read_bytes()[:100])
    zeroed.write_bytes(bytes(zeroed.stat().st_size))
    removed.unlink()
    assert hcmm.multiply(*paths, client=client, **MANY_TILES).tiles_resumed == len(staged) - 3
    assert_within_tolerance(load(paths[2]), A, B)


@pytest.mark.parametrize("pattern", ["journal/*", "manifest.json"])
def test_damaged_records_only_cost_the_resume(client, paths, pattern):
    interrupt(paths, client, **MANY_TILES)
    for file in stage_of(paths[2]).glob(pattern):
        file.write_bytes(file.read_bytes()[:10])
    assert hcmm.multiply(*paths, client=client, **MANY_TILES).tiles_resumed == 0
    assert_within_tolerance(load(paths[2]), A, B)


def test_the_old_product_stays_until_the_new_one_is_whole(client, paths, tmp_path):
    hcmm.multiply(*paths, client=client)
    with pytest.raises(hcmm.InputError, match=r"already exists.*overwrite"):
        hcmm.multiply(*paths, client=client)
    other = store(tmp_path / "other", -A), *paths[1:]
    interrupt(other, client, overwrite=True, **MANY_TILES)
    assert_within_tolerance(load(paths[2]), A, B)
    hcmm.multiply(*other, client=client, overwrite=True, **MANY_TILES)
    assert_within_tolerance(load(paths[2]), -A, B)


@pytest.mark.parametrize(
    "out", ["a", "a/inside", ".", "link", "folder", "folder/notes.txt", "theirs"]
)
def test_nothing_but_a_product_of_ours_is_replaced(paths, tmp_path, out):
    (tmp_path / "link").symlink_to(paths[1])
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder/notes.txt").write_text("keep me")
    xr.Dataset({"product": ("x", [1.0])}).to_zarr(tmp_path / "theirs", consolidated=False)
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(hcmm.InputError, match="choose another output"):
        hcmm.multiply(*paths[:2], tmp_path / out, overwrite=True)
    assert sorted(tmp_path.rglob("*")) == before


def test_an_empty_folder_or_missing_parents_will_do(client, paths, tmp_path):
    paths[2].mkdir()
    for out in (paths[2], tmp_path / "new/folders/c.zarr"):
        hcmm.multiply(*paths[:2], out, client=client)
        assert_within_tolerance(load(out), A, B)


def test_a_second_run_at_one_output_is_refused(client, paths):
    refusals = []

    def observer(progress):
        if not refusals:
            with pytest.raises(hcmm.InputError, match="another run") as refusal:
                hcmm.multiply(*paths, client=client, skipna=True)
            refusals.append(refusal)

    multiply_with(None, *paths, client, observer)
    assert refusals
    assert_within_tolerance(load(paths[2]), A, B)


def test_a_product_too_large_for_its_disk_is_refused_at_once(tmp_path):
    side = int((2 * shutil.disk_usage(tmp_path).free / 8) ** 0.5)
    zarr.create_array(tmp_path / "x", shape=(side, 10), chunks=(1000, 10), dtype="f8")
    with pytest.raises(hcmm.StorageError, match=r"needs .*B, but its disk has .*B free"):
        hcmm.multiply(tmp_path / "x", tmp_path / "x", tmp_path / "c", transpose_b=True)
    assert [path.name for path in tmp_path.iterdir()] == ["x"]


def test_a_disk_that_fills_up_is_a_clear_error(client, paths):
    def fill_the_disk(full):
        import builtins

        from hcmm_dask.output import pieces

        def open_full(path, mode, **options):
            if "w" in mode:
                raise OSError(errno.ENOSPC, "No space left on device")
            return builtins.open(path, mode, **options)  # noqa: PTH123

        pieces.open = open_full if full else builtins.open

    client.run(fill_the_disk, True)
    try:
        with pytest.raises(hcmm.StorageError, match=r"no space is left.*resume"):
            hcmm.multiply(*paths, client=client)
    finally:
        client.run(fill_the_disk, False)


# Forks a driver for each line read, which kills itself at that operation on the output's files.
# Their number varies from run to run, so the renames of the commit are counted apart.
DYING_DRIVERS = """
import os, signal, sys
import hcmm_dask as hcmm

scheduler, a, b, out = sys.argv[1:]
for line in sys.stdin:
    if not os.fork():
        operations, (counted, moment) = [], line.split()

        def count(event, arguments):
            if event in ("open", "os.link", "os.rename", "os.mkdir") and out in str(arguments[:2]):
                operations.append(event)
                commit = " ".join(operations).partition("os.link")[2]
                counts = {"operation": len(operations), "rename": commit.count("os.rename")}
                if counts[counted] == int(moment):
                    os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(count)
        hcmm.multiply(a, b, out, client=scheduler, overwrite=True, profile=(4, 4))
        print(*operations, end="", flush=True)
        os._exit(0)
    os.wait()
    print(flush=True)
"""


@pytest.mark.parametrize("moments", [2, pytest.param(15, marks=pytest.mark.long)])
def test_a_driver_killed_at_any_moment_leaves_the_old_product_the_new_or_none(
    client, paths, tmp_path, moments
):
    old = store(tmp_path / "old", -A)
    command = [sys.executable, "-c", DYING_DRIVERS, client.scheduler.address, *map(str, paths)]
    outcomes = []
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as drivers:

        def replace_the_old_product(*dying_at):
            hcmm.multiply(old, *paths[1:], client=client, overwrite=True)
            print(*dying_at, file=drivers.stdin, flush=True)
            return drivers.stdout.readline().split()

        operations = replace_the_old_product("operation", 0)
        anywhere = random.Random(0).sample(range(1, len(operations)), moments)
        for moment in [
            *(("operation", n) for n in anywhere),
            *(("rename", n) for n in range(1, 6)),
        ]:
            replace_the_old_product(*moment)
            if not paths[2].exists():
                outcomes.append("none")
            else:
                product = load(paths[2])
                outcomes.append("new" if np.vdot(product, A @ B) > 0 else "old")
                assert_within_tolerance(product, A if outcomes[-1] == "new" else -A, B)
            hcmm.multiply(*paths, client=client, overwrite=True, profile=(4, 4))
            assert_within_tolerance(load(paths[2]), A, B)
            assert not stage_of(paths[2]).exists()
    assert outcomes[-5:] == ["old", "none", "new", "new", "new"]
