"""The programs in the docs of released versions run unchanged, page by page in an empty folder."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr

from tests.flows.stack import ROOT, Stack, wait_for
from tests.support import assert_within_tolerance, gaussian, load, store

pytestmark = [pytest.mark.long, pytest.mark.timeout(1800)]

RELEASES = "cc5a6ce", "c8010ce"
PREFECT_PAGES = "docs/prefect.md", "docs/deployment.md"
A, B = gaussian(60, 20), gaussian(20, 50)

# One interpreter runs a whole page, since its Python blocks share their variables.
_RUN_BLOCKS = """if True:
    import subprocess, sys
    namespace = {"__name__": "__main__"}
    for language, code in zip(sys.argv[1::2], sys.argv[2::2]):
        if language == "python":
            exec(code, namespace)
        else:
            subprocess.run(["bash", "-euc", code], check=True)
"""


def pages(release):
    """Return the language and the code of each block, by page."""
    text = Path(__file__).with_name(f"{release}.md").read_text(encoding="utf-8")
    sections = (section.split("\n", 1) for section in text.split("\n## ")[1:])
    return {page: re.findall(r"^```(\w+)\n(.*?)^```", body, re.M | re.S) for page, body in sections}


@pytest.mark.parametrize(
    ("release", "page"),
    [
        (release, page)
        for release in RELEASES
        for page in pages(release)
        if page not in PREFECT_PAGES
    ],
)
def test_a_page_runs(release, page, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    words = [word for block in pages(release)[page] for word in block]
    assert words
    command = [sys.executable, "-c", _RUN_BLOCKS, *words]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("release", RELEASES)
def test_the_pages_on_prefect_run(release, tmp_path):
    for name, values in {"a": A, "b": B, "inputs/north": A}.items():
        store(tmp_path / f"{name}.zarr", values)
    shutil.copytree(ROOT / "deploy", tmp_path / "deploy")
    (_, up), *programs = pages(release)["docs/prefect.md"]
    (_, start_worker), (_, deploy) = pages(release)["docs/deployment.md"]
    assert up == "hcmm-flows up\n"  # which is what the stack runs
    with Stack(tmp_path) as stack:
        for language, code in programs:
            (stack.python if language == "python" else stack.shell)(code)
        with stack.background(start_worker):
            wait_for(lambda: stack.api("POST", "/work_pools/filter", limit=1))
            stack.shell(deploy)
    (nightly,) = tmp_path.glob("products/*/north.zarr")
    for out in (nightly, *(tmp_path / f"{name}.zarr" for name in ("c", "ab", "pooled"))):
        assert_within_tolerance(load(out), A, B)
    assert_within_tolerance(load(tmp_path / "gram.zarr"), A.T, A)
    assert_within_tolerance(load(tmp_path / "covariance.zarr"), (A @ B).T, A @ B)
    if release != "cc5a6ce":
        values = zarr.open_array(tmp_path / "pca.zarr/s")[...]
        np.testing.assert_allclose(values, np.linalg.svdvals(A - A.mean(axis=0))[:5], rtol=1e-4)
