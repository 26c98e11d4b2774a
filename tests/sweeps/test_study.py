"""The paper's study on a seeded sample. The benchmark holds the whole of it to the reference."""

import json
import math

import numpy as np
import pytest
from click.testing import CliRunner

import upsell_mdp as um
from tests import brute_force
from tests.markets import FORMULATIONS, REFERENCE, weibull
from upsell_mdp.analysis import study
from upsell_mdp.analysis.study import value_lists
from upsell_mdp.cli.main import main

STUDY = json.loads((REFERENCE / "study.json").read_text())
WHOLE_NUMBERS = STUDY["recomputed_whole_number_static_prices"]


@pytest.fixture(scope="module")
def sampled():
    return um.replicate(static_price_step=1, sample=1500, cross_check=1, workers=1)


def test_the_design_is_table_1():
    lists = list(value_lists().values())
    assert math.prod(map(len, lists)) == 24_300
    stocks = {(round(regular + direct, 9), stock) for stock, regular, direct in lists[1]}
    by_traffic = {0.3: (1, 3, 4), 0.5: (2, 5, 8), 0.7: (2, 7, 11)}
    assert stocks == {(total, stock) for total, each in by_traffic.items() for stock in each}


def test_a_sample_is_within_sampling_error_of_the_reference(sampled):
    assert sampled.passed and len(sampled.checks) == 2
    assert sampled.published == STUDY["published"]
    revenue = sampled.table.set_index(["purchase_info", "formulation", "instance"]).sort_index()
    revenue = revenue["expected_revenue"]
    pairs = {("table3", name): (*name.split("_vs_"), True) for name in WHOLE_NUMBERS["table3"]}
    pairs |= {("table2", name): (name, name, False) for name in ("dpdd", "spdd", "spsd")}
    pairs["table2", "spdd_vs_blind_fs"] = "fs", "spdd", False
    for (table, name), (base, better, informed) in pairs.items():
        gain = 100 * (revenue[True, better] / revenue[informed, base] - 1)
        found, whole = getattr(sampled, table)[name], WHOLE_NUMBERS[table][name]
        assert found.keys() == whole.keys()
        assert (found["average"], found["max"]) == pytest.approx((gain.mean(), gain.max()))
        assert abs(found["average"] - whole["average"]) < 4 * gain.sem()
        assert found["max"] < whole["max"] + 0.02
        if table == "table2":
            assert found["counts"] == np.histogram(gain.clip(0), range(11))[0].tolist()


def test_sampled_instances_equal_a_brute_force_solution(sampled):
    for instance in sampled.table["instance"].unique()[::400]:
        rows = sampled.table.query(f"instance == {instance} and purchase_info")
        row = rows.iloc[0]
        regular = {
            "name": "regular",
            "price": row["regular.1.price"],
            "arrival": row["regular.1.arrival"],
            "overlap": [[row[f"regular.1.overlap.{i}.{j}"] for j in (1, 2)] for i in (1, 2)],
            "segments": [
                weibull(2, row[f"{key}.scale"], share=row[f"{key}.share"])
                for key in ("regular.1.segments.1", "regular.1.segments.2")
            ],
        }
        promotional = {
            "stock": row["promotional.stock"],
            "arrival": row["promotional.arrival"],
            "segments": [weibull(3, row[f"promotional.segments.{k}.scale"]) for k in (1, 2)],
        }
        problem = um.Problem(horizon=20, promotional=promotional, regular=[regular])
        found = dict(zip(rows["formulation"], rows["expected_revenue"], strict=True))
        for name in FORMULATIONS:
            exact = name in ("fs", "spsd")  # the others' dynamic prices are not whole numbers
            best = brute_force.scan(problem, name, np.arange(20.0, 140))
            assert best * (1 - 1e-9) <= found[name] <= best * (1 + (1e-9 if exact else 1e-4))


def replicate(*arguments):
    return CliRunner().invoke(main, ["replicate", "--workers", "1", *arguments])


def test_the_command_prints_both_tables_and_repeats_itself():
    arguments = "--sample", "3", "--cross-check", "0"
    printed = replicate(*arguments).stdout
    assert "a sample of 3 instances" in printed and "21,479" in printed and "1.9607" in printed
    data = json.loads(replicate(*arguments, "--json").stdout)
    assert data["instances"] == 3 and data["passed"]
    assert f"{data['table3']['fs_vs_dpdd']['average']:.4f}" in printed
    assert [data[t].keys() for t in WHOLE_NUMBERS] == [t.keys() for t in WHOLE_NUMBERS.values()]


@pytest.mark.parametrize("factor", [0.999, 1.0001, math.nan])
def test_a_failed_cross_check_exits_with_1(monkeypatch, sampled, factor):
    def sweep(*arguments, solver=None, **options):
        table = sampled.table[:8].copy()
        table.loc[0, "expected_revenue"] *= factor if solver == "toolbox" else 1
        return table

    monkeypatch.setattr(study, "sweep", sweep)
    result = replicate("--sample", "1")
    assert result.exit_code == 1 and "The toolbox route agrees: fails" in result.stdout


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [("--sample", "24301", "at most 24,300"), ("--static-price-step", "900", "earn nothing")],
)
def test_bad_options_exit_with_2(option, value, message):
    result = replicate("--sample", "1", option, value)
    assert result.exit_code == 2 and message in result.stderr
