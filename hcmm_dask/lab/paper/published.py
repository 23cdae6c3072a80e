"""The values that the paper plots, to set beside ours. None of them was measured here.

Source: Shahrzad Kiani, Nuwan Ferdinand and Stark C. Draper, "Hierarchical coded matrix
multiplication", Figures 1 to 3. Times are in seconds, and each curve is in the order of its axis.
"""

from dataclasses import dataclass

from hcmm_dask.planning.fixed.timing import ShiftedExponential, TwoSpeed

Curve = tuple[float, ...]


@dataclass(frozen=True)
class FinishingTimes:
    """Expected finishing time against the number of layers, by simulation. ΣK is `load`·L."""

    model: ShiftedExponential
    workers: int
    load: int
    layers: tuple[int, ...]
    polynomial: Curve
    hierarchical: Curve
    sum_rate: Curve


@dataclass(frozen=True)
class DecodingTimes:
    """Decoding time against the number of layers, for square matrices on one EC2 t2.micro."""

    size: int
    load: int
    layers: tuple[int, ...]
    profiles: tuple[tuple[int, ...], ...]
    polynomial: Curve
    hierarchical_serial: Curve
    hierarchical_parallel: Curve
    sum_rate: Curve


@dataclass(frozen=True)
class Bars:
    """One scheme's mean time, without decoding and with it."""

    finishing: Curve
    with_decoding: Curve


@dataclass(frozen=True)
class ClusterTimes:
    """Mean time against the rows of A, on EC2 t2.micro workers that were slowed on purpose."""

    model: TwoSpeed
    workers: int
    load: int
    profile: tuple[int, ...]
    repeats: int
    rows: tuple[int, ...]
    inner: int
    columns: int
    polynomial: Bars
    hierarchical: Bars
    sum_rate: Bars


def _from_milliseconds(*values: float) -> Curve:
    return tuple(value / 1000 for value in values)


FIGURE_1 = FinishingTimes(
    model=ShiftedExponential(mu=1.0, alpha=0.01),
    workers=200,
    load=29,
    layers=tuple(range(1, 17)),
    polynomial=_from_milliseconds(5.74561) * 16,
    hierarchical=_from_milliseconds(
        5.74561, 4.0275, 3.46891, 3.18492, 3.00061, 2.78975, 2.63376, 2.61969,
        2.53872, 2.44999, 2.4572, 2.35434, 2.33095, 2.31307, 2.29103, 2.27112,
    ),
    sum_rate=_from_milliseconds(
        5.74561, 3.83812, 3.18557, 2.86076, 2.64613, 2.45903, 2.34816, 2.25542,
        2.17506, 2.10813, 2.0817, 2.02558, 1.98122, 1.94242, 1.91907, 1.8946,
    ),
)  # fmt: skip

FIGURE_2 = DecodingTimes(
    size=1000,
    load=10,
    layers=(1, 4, 8, 16, 32),
    profiles=((10,), *((3 * layers + 1,) * 3 + (1,) * (layers - 3) for layers in (4, 8, 16, 32))),
    polynomial=(0.236892104,) * 5,
    hierarchical_serial=(0.236892104, 0.2857, 0.4753, 0.8428, 1.6596),
    hierarchical_parallel=(0.236892104, 0.0951, 0.1605, 0.2795, 0.5522),
    sum_rate=(0.236892104, 0.732095351, 1.440659991, 2.788075078, 6.340680892),
)

FIGURE_3 = ClusterTimes(
    model=TwoSpeed(slowdown=2.0, probability=0.5),
    workers=16,
    load=10,
    profile=(14, 6),
    repeats=10,
    rows=(1000, 1250, 1500),
    inner=50,
    columns=20_000,
    polynomial=Bars(finishing=(43.529, 53.531, 63.580), with_decoding=(47.975, 59.117, 70.331)),
    hierarchical=Bars(finishing=(27.207, 33.535, 39.774), with_decoding=(31.177, 38.502, 45.753)),
    sum_rate=Bars(finishing=(27.144, 33.415, 39.719), with_decoding=(34.604, 42.755, 50.989)),
)
