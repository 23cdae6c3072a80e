import json
import signal
from typing import get_args

import numpy as np
import pytest

from hcmm_dask.cli import main
from hcmm_dask.lab.paper import accuracy
from hcmm_dask.lab.paper.published import FIGURE_1
from hcmm_dask.lab.simulation.expectation import expect
from hcmm_dask.lab.simulation.scenario import Overheads, Scenario
from hcmm_dask.planning.fixed.timing import ShiftedExponential
from hcmm_dask.planning.problem import Scheme


@pytest.fixture
def hcmm(capsys):
    def run(line, *more):
        with pytest.raises(SystemExit) as exit_:
            main([*line.split(), *map(str, more)])
        return exit_.value.code or 0, *capsys.readouterr()

    handler = signal.getsignal(signal.SIGTERM)
    yield run
    signal.signal(signal.SIGTERM, handler)


def test_the_defaults_are_the_last_point_of_figure_1(hcmm):
    result = json.loads(hcmm("simulate --draws 1 --json")[1])
    assert result["expected_time"] == pytest.approx(FIGURE_1.hierarchical[-1], rel=0.04)
    assert (len(result["profile"]), sum(result["profile"])) == (16, 16 * 29)


@pytest.mark.parametrize("scheme", get_args(Scheme))
def test_equal_workers_with_equal_loads_split_the_time_evenly(hcmm, scheme):
    line = f"simulate --scheme {scheme} --workers 4 --layers 3 --load 4 --mu 0 --alpha 8 --draws 12"
    result = json.loads(hcmm(line, "--json")[1])
    assert result["expected_time"] == pytest.approx(2)
    assert result["profile"] == [4] * (1 if scheme == "polynomial" else 3)
    assert "Profile: 4" in hcmm(line)[1]


@pytest.mark.parametrize(
    "flag",
    ["--read 1", "--encode 1", "--decode 1", "--slow 1", "--stalls 1", "--dead 7", "--frozen 7"],
)
def test_every_cost_and_fault_takes_time(hcmm, flag):
    line = "simulate --workers 8 --profile 6,3 --alpha 1 --draws 20 --json"
    without, with_it = (json.loads(hcmm(f"{line} {more}")[1]) for more in ("", flag))
    assert with_it["expected_time"] > 1.5 * without["expected_time"]


def test_a_seed_repeats_its_answer(hcmm):
    line = "simulate --workers 8 --profile 6,3 --stalls 0.3 --draws 5 --json --seed"
    assert hcmm(line, 1) == hcmm(line, 1) != hcmm(line, 2)


def test_the_control_variate_agrees_with_a_plain_mean():
    model, rng = ShiftedExponential(1, 0.5), np.random.default_rng(1)
    scenario = Scenario("hierarchical", 6, (4, 2), Overheads(read=0.02, decode=0.1))
    plain = [scenario.run(times, rng).seconds for times in model.sample(6, 600, rng)]
    result = expect(scenario, model, draws=100)
    plain_error = np.std(plain) / np.sqrt(len(plain))
    assert result.standard_error < np.std(plain) / np.sqrt(100)
    assert abs(result.expected_time - np.mean(plain)) < 3 * (result.standard_error + plain_error)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--workers 0", "workers is 0"),
        ("--workers 1000000000", "from 1 to 100,000"),
        ("--workers many", "not a valid integer"),
        ("--layers 0", "layers is 0"),
        ("--load -1", "load is -1"),
        ("--load 201", "200 workers give only 200"),
        ("--scheme adaptive --layers 100000", "the limit is 1,000,000"),
        ("--workers 100000 --layers 1000", "the limit is 10,000,000"),
        ("--mu nan", "mu is nan"),
        ("--alpha -1", "alpha is -1"),
        ("--mu 0 --alpha 0", "both 0"),
        ("--read inf", "read is inf"),
        ("--slow 2", "from 0 to 1"),
        ("--slowdown 0.5", "slowdown is 0.5"),
        ("--dead 100 --frozen 100", "lose at most 199"),
        ("--draws 0", "draws is 0"),
        ("--seed -1", "seed is -1"),
        ("--profile 3,4", "rises"),
        ("--profile 201,1", "needs 201 shares"),
        ("--profile 4,3 --layers 2", "leave out --layers"),
        ("--profile 4,3 --scheme polynomial", "has one layer"),
    ],
)
def test_bad_values_give_one_line(hcmm, flags, message):
    status, out, error = hcmm(f"simulate {flags}")
    assert (status, out, error.count("\n")) == (2, "", 1)
    assert message in error


def test_paper_writes_only_the_parts_that_were_asked_for(hcmm, tmp_path, monkeypatch):
    monkeypatch.setattr(accuracy, "SIZES", ((8, 4),))
    out = tmp_path / "new" / "figures"
    status, printed, _ = hcmm("paper --part accuracy --json --out", out)
    assert status == 0
    assert sorted(path.name for path in out.iterdir()) == ["accuracy.md", "accuracy.png"]
    assert (out / "accuracy.png").read_bytes().startswith(b"\x89PNG")
    assert "| chebyshev" in (out / "accuracy.md").read_text(encoding="utf-8")
    (table,) = json.loads(printed)["parts"]["accuracy"]["tables"]
    assert table["columns"]["K"] == [4, 4, 4]


def test_paper_refuses_a_file_as_its_folder_before_it_starts(hcmm, tmp_path):
    (taken := tmp_path / "notes").write_text("mine")
    status, _, error = hcmm("paper --out", taken)
    assert (status, error.count("\n"), taken.read_text()) == (1, 1, "mine")
    assert "cannot write into" in error
