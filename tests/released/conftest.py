import os
import shutil
from pathlib import Path

import pytest


@pytest.fixture
def enter_archive(tmp_path, workers, monkeypatch):
    """Give a function that extracts a release's archive and makes that the current folder.

    The operands have relative names, so the workers move into the folder too.
    """

    def enter(release):
        shutil.unpack_archive(Path(__file__).with_name(f"{release}.zip"), tmp_path)
        monkeypatch.chdir(tmp_path)
        workers.client.run(os.chdir, tmp_path)

    before = Path.cwd()
    yield enter
    workers.client.run(os.chdir, before)
