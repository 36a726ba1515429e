"""The cost of reinforcement from substation data, against numerical integration and the paper's trends."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.optimize import brentq

from feederlens import FeederlensWarning, InputError
from feederlens.planning.reinforcement.substations import substation_costs
from feederlens.workflows.planning_files.substations import read_substations

TERMS = {"min_voltage_v": 216.2, "growth_pct": 1.9, "discount_pct": 6.9, "investment": 5800}
LINE = {"r1_ohm_per_km": 0.868, "x1_ohm_per_km": 0.092, "r0_ohm_per_km": 0.76, "x0_ohm_per_km": 0.092}
BASE = {"length_m": 350, "current_a": [72, 69, 58], "voltage_v": 245, "power_factor": 0.95, **LINE, **TERMS}
X = np.linspace(0, 1, 4001)


def values(**changes):
    return substation_costs(BASE | changes).values


def integrated_drop_v(density, feeder):
    """The integral of Z·I(x) along the line, with the matrix from the symmetrical components."""
    turn = np.exp(2j * np.pi / 3)
    parts = np.array([[1, 1, 1], [1, turn**2, turn], [1, turn, turn**2]])
    zero, positive = (feeder[f"r{n}_ohm_per_km"] + 1j * feeder[f"x{n}_ohm_per_km"] for n in "01")
    line_ohm = parts @ np.diag([zero, positive, positive]) @ np.linalg.inv(parts) * feeder["length_m"] / 1000
    sent_a = np.multiply(feeder["current_a"], parts[:, 1]) * np.exp(-1j * np.arccos(feeder["power_factor"]))
    taken = cumulative_trapezoid(density, X, initial=0)
    return np.abs(trapezoid(line_ohm @ (sent_a[:, None] * (1 - taken / taken[:, -1:])), X))


@pytest.mark.parametrize(
    ("shape", "density"),
    [
        ({}, [1 + 0 * X] * 3),
        ({"k": 0}, [X] * 3),
        ({"k": 2}, [1 - X] * 3),
        ({"k": [0.4, 1, 1.7]}, [k + (2 - 2 * k) * X for k in (0.4, 1, 1.7)]),
        ({"beta": [0.25, 0.6, 1]}, [np.minimum(X / beta, 1) for beta in (0.25, 0.6, 1)]),
    ],
)
def test_drops_years_and_cost_match_numerical_integration(shape, density):
    feeder = BASE | {"r0_ohm_per_km": 2.9, "x0_ohm_per_km": 0.5, "power_factor": [0.95, 0.8, 1]}
    feeder |= {"voltage_v": np.array([245, 241, 243])}
    found = substation_costs(feeder | shape)
    drop_v = integrated_drop_v(np.array(density), feeder)
    assert [found.values[f"{phase}_drop_v"][0] for phase in "abc"] == pytest.approx(drop_v, rel=1e-5)
    assert found.values["b_equivalent_ohm"][0] == pytest.approx(drop_v[1] / 69, rel=1e-5)
    years = brentq(lambda n: (feeder["voltage_v"] - drop_v * 1.019**n).min() - 216.2, 0, 200)
    assert found.values["years"][0] == pytest.approx(years, abs=1e-3)
    assert found.values["present_cost"][0] == pytest.approx(5800 / 1.069**years, rel=1e-4)
    assert found.labels["phase"][0] == "abc"[(feeder["voltage_v"] - drop_v * 1.019**years).argmin()]


def test_the_cost_falls_with_k_and_rises_with_beta():
    assert (np.diff(values(k=np.linspace(0, 2, 9)[:, None])["present_cost"]) < 0).all()
    assert (np.diff(values(beta=np.linspace(0, 1, 9)[:, None])["present_cost"]) > 0).all()


@pytest.mark.parametrize(("name", "even"), [("current_a", 72), ("k", 1), ("beta", 0.5), ("voltage_v", 245)])
def test_any_one_change_from_balance_costs_no_less(name, even):
    uneven = even * np.array([[0.95, 1, 1], [1, 1, 1], [1.05, 1, 1]])
    # This needs a zero sequence above the positive, as a real neutral gives. The paper prints it below.
    found = values(**{"current_a": 72, "r0_ohm_per_km": 1.2} | {name: uneven})
    assert found["present_cost"].min() == pytest.approx(found["present_cost"][1])
    assert found["imbalance_cost"][1] == pytest.approx(0, abs=1e-9) and found["imbalance_cost"][[0, 2]].all()


def test_the_cost_of_imbalance_is_what_evening_out_the_same_load_saves():
    saved = values()["present_cost"] - values(current_a=199 / 3)["present_cost"]
    assert values()["imbalance_cost"] == pytest.approx(saved)


def test_the_papers_own_feeder_is_already_past_the_limit():
    with pytest.warns(FeederlensWarning, match="already past the limit on 1 feeder"):
        found = substation_costs(BASE | {"length_m": [1500, 350, 350], "growth_pct": [1.9, 0, 1.9]})
    assert found.values["years"][:2].tolist() == [0, np.inf]
    assert found.values["present_cost"][:2].tolist() == [5800, 0]
    assert found.status.tolist() == ["already past the limit", "the limit is never reached", ""]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"growth_pct": [1, -2]}, "feeder 1: growth_pct is -2, but must be from 0"),
        ({"k": 1, "beta": 0.5}, "cannot go with a k"),
        ({"voltage_v": 415}, "phase to neutral"),
        ({"current_a": [1, 2]}, "shape"),
        ({"lenght_m": 1}, 'Did you mean "length_m"'),
    ],
)
def test_bad_quantities_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        values(**changes)


HEADER = (
    "feeder,length_m,r1_ohm_per_km,x1_ohm_per_km,r0_ohm_per_km,x0_ohm_per_km,"
    "a_current_a,b_current_a,c_current_a,voltage_v,power_factor,distribution,k,a_k,beta,growth_pct"
)


def table(tmp_path, *ends, header=HEADER):
    rows = [f"f{at},350,0.868,0.092,0.76,0.092,72,69,58,245,0.95,{end}" for at, end in enumerate(ends)]
    (tmp_path / "feeders.csv").write_text("\n".join([header, *rows]))
    return tmp_path / "feeders.csv"


def test_a_table_names_distributions_and_gives_factors_by_phase(tmp_path):
    ends = ["Head triangle,,,,", "trapezoid,0.5,1.5,,3", "triangle-rectangle,,,0.4,", ",,,,"]
    with pytest.warns(FeederlensWarning, match="taken as uniform.*1 row, from row 5"):
        ids, feeders = read_substations(table(tmp_path, *ends), **TERMS)
    wanted = [{"k": 2}, {"k": [1.5, 0.5, 0.5], "growth_pct": 3}, {"beta": 0.4}, {}]
    assert ids == ["f0", "f1", "f2", "f3"]
    assert substation_costs(feeders).values["years"] == pytest.approx(
        [values(**w)["years"][0] for w in wanted]
    )


def test_a_table_saved_with_semicolons_and_decimal_commas_reads_the_same(tmp_path):
    path = table(tmp_path, "uniform,,,,2.5")
    clean = substation_costs(read_substations(path, **TERMS)[1]).values["years"]
    path.write_text("Rural feeders\n\n" + path.read_text().replace(",", ";").replace(".", ","), "utf-16")
    assert substation_costs(read_substations(path, **TERMS)[1]).values["years"] == clean


def test_every_problem_of_a_table_is_listed_with_its_row(tmp_path):
    ends = ["uniform,,,,-1", "trapezium,1,,,", "trapezoid,,1,,", "uniform,0.5,,,", ",1,2.5,,"]
    with pytest.raises(InputError) as caught:
        read_substations(table(tmp_path, *ends), **TERMS)
    wanted = [
        "csv:2: growth_pct is -1, but must be from 0 to 100 % a year: demand that falls",
        'csv:3: distribution "trapezium"',
        "csv:4: the distribution trapezoid needs a k on each phase",
        "csv:5: the distribution uniform cannot have this k",
        "csv:6: a_k is 2.5, but must be from 0 to 2",
    ]
    assert [text for text in wanted if text not in str(caught.value)] == []


def test_missing_columns_and_repeated_feeders_are_named(tmp_path):
    with pytest.raises(
        InputError, match=r'(?s)no column length_m. "length_km" is not read.*no option gives it'
    ):
        read_substations(table(tmp_path, ",,,,", header=HEADER.replace("length_m", "length_km")))
    path = table(tmp_path, "uniform,,,,", "uniform,,,,")
    path.write_text(path.read_text().replace("f1", "f0"))
    with pytest.raises(InputError, match='csv:3: feeder "f0" is in an earlier row'):
        read_substations(path, **TERMS)
