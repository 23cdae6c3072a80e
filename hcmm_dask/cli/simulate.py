"""The command `hcmm simulate`."""

from __future__ import annotations

from typing import Any, get_args

import click
from click.core import ParameterSource

from hcmm_dask.cli.terminal import json_flag, show
from hcmm_dask.errors import InputError
from hcmm_dask.lab.paper.published import FIGURE_1
from hcmm_dask.lab.simulation.expectation import expect
from hcmm_dask.lab.simulation.scenario import (
    LONGEST_SECONDS,
    Faults,
    Overheads,
    Scenario,
    profile_for,
    require_between,
)
from hcmm_dask.options import parse_options
from hcmm_dask.planning.fixed.timing import ShiftedExponential
from hcmm_dask.planning.problem import Scheme


@click.command(context_settings={"show_default": True})
@click.option("--scheme", type=click.Choice(get_args(Scheme)), default="hierarchical")
@click.option("--workers", default=FIGURE_1.workers, help="Workers of one thread each (N).")
@click.option("--layers", default=FIGURE_1.layers[-1], help="Layers (L). Polynomial has one.")
@click.option("--load", default=FIGURE_1.load, help="Tiles over layers: ΣK / L.")
@click.option("--profile", metavar="K1,K2,…", help="In place of --layers and --load.")
@click.option("--mu", default=FIGURE_1.model.mu, help="Mean of a worker's random seconds.")
@click.option("--alpha", default=FIGURE_1.model.alpha, help="Its least seconds for the product.")
@click.option("--read", default=0.0, help="Seconds to read one block of A or B.")
@click.option("--encode", default=0.0, help="Seconds to mix one block into a coded share.")
@click.option("--decode", default=0.0, help="Seconds to recover one tile.")
@click.option("--slow", default=0.0, help="Chance that a worker is slowed for the whole run.")
@click.option("--stalls", default=0.0, help="Chance that a single share is slowed.")
@click.option("--slowdown", default=2.0, help="By what factor, for --slow and --stalls.")
@click.option("--dead", default=0, help="Workers that die at a random moment.")
@click.option("--frozen", default=0, help="Workers that fall silent at a random moment.")
@click.option("--draws", type=int, help="Runs to simulate. Default: a few seconds' worth.")
@click.option("--seed", default=0, help="Seeds the speeds and the faults.")
@json_flag
def simulate(
    scheme: Scheme,
    workers: int,
    mu: float,
    alpha: float,
    read: float,
    encode: float,
    decode: float,
    draws: int | None,
    seed: int,
    as_json: bool,
    layers: int,
    load: int,
    profile: str | None,
    **faults: Any,
) -> None:
    """Estimate a scheme's finishing time on a simulated cluster.

    A worker would need ALPHA seconds, plus an exponential delay with the mean MU, for the whole
    product. The defaults are those of the paper's Figure 1, which has no costs and no faults.

    `hierarchical` gets the profile that is best for MU and ALPHA, so costs and faults come as a
    surprise to it. A plain share reads two blocks, and a coded one all that it mixes. Messages take
    no time, workers do not compete for storage, and any K shares decode. Rare faults need more
    draws. There may be a million tiles, and ten million shares in the paper's schemes.

    The JSON has `expected_time`, its `standard_error` (null with under ten draws), and
    `ideal_time`, which is without costs or faults. With those come `scheme`, `workers`, `profile`,
    `draws`, the `events` that the coordinator heard, and the record's `format`.
    """
    require_between("mu", mu, 0, LONGEST_SECONDS)
    require_between("alpha", alpha, 0, LONGEST_SECONDS)
    model = ShiftedExponential(mu, alpha)
    given = parse_options({"profile": profile}).profile
    source = click.get_current_context().get_parameter_source
    if given and {source("layers"), source("load")} != {ParameterSource.DEFAULT}:
        raise InputError("--profile sets the layers and the load; leave out --layers and --load")
    chosen = given or profile_for(scheme, model, workers, layers, load)
    scenario = Scenario(scheme, workers, chosen, Overheads(read, encode, decode), Faults(**faults))
    show(expect(scenario, model, draws=draws, seed=seed), as_json)
