"""Runs the commands and snippets of the README and the docs, page by page in an empty folder."""

import os
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook

from hcmm_dask.options import Options

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(
    r"(<!-- (?:not run:|run by) [^>]* -->\n+)?^```(bash|python)\n(.*?)^```", re.M | re.S
)


def runnable(page):
    return [
        (language, code) for mark, language, code in BLOCK.findall(page.read_text()) if not mark
    ]


FIRST_PAGES = [ROOT / "README.md", ROOT / "docs/quickstart.md"]
"""They make a client of their own, and a new user has nothing else set up."""


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [FIRST_PAGES[0], pytest.param(FIRST_PAGES[1], marks=pytest.mark.long)],  # it repeats the README
    ids=lambda page: page.name,
)
def test_a_first_page_runs_in_a_notebook_without_surprises(page, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setenv("JUPYTER_RUNTIME_DIR", str(tmp_path / "jupyter"))
    cells = ["import dask; dask.config.set({'distributed.admin.tick.limit': '1h'})"]
    cells += [f"%%bash\n{code}" if kind == "bash" else code for kind, code in runnable(page)]
    cells += ["hcmm.matmul(np.eye(3), np.eye(3), progress=True);"]
    notebook = new_notebook(cells=list(map(new_code_cell, cells)))
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.outputs]
    errors = "".join(output.text for output in outputs if output.get("name") == "stderr")
    assert [line for line in errors.splitlines() if not re.match(r"hcmm: \d+%", line)] == []
    assert 'value="100"></progress> 100% after' in outputs[-1].data["text/html"]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if runnable(page) and page not in FIRST_PAGES],
    ids=lambda page: page.name,
)
def test_examples_run(page, client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    namespace = {}
    with client.as_current():
        for language, code in runnable(page):
            if language == "python":
                exec(compile(code, str(page), "exec"), namespace)
            else:
                result = subprocess.run(["bash", "-euc", code], capture_output=True, text=True)
                assert result.returncode == 0, f"{code}\n{result.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_every_option():
    reference = (ROOT / "docs/reference.md").read_text()
    assert [field.name for field in fields(Options) if f"`{field.name}`" not in reference] == []


@pytest.mark.long
def test_the_built_api_page_opens_with_the_api_and_explains_the_options(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "-qd", tmp_path], cwd=ROOT, check=True)
    page = re.sub(r"<!--.*?-->", "", (tmp_path / "api.html").read_text())
    assert "make docs" not in page
    assert [field.name for field in fields(Options) if f"<code>{field.name}<" not in page] == []
