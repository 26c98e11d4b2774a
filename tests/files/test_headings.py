"""Every column is used or named as unused, through the commands that read tables."""

import os
import shutil
import subprocess
import sys

import pandas as pd
import pytest

import upsell_mdp as um
from tests.files.test_containers import SAMPLES

CLEAN = pd.read_csv(SAMPLES / "log-clean.csv")
TOTALS = pd.read_csv(SAMPLES / "log-totals.csv")
SCARF = um.load_problem(SAMPLES / "scarf.toml")
SHARE = 0.505664  # of the clean log, whose opening price is 26.87
ROWS = CLEAN.loc[CLEAN.index.repeat(CLEAN["count"]), ["price", "bought"]]


def fit(log, **arguments):
    return um.fit(SCARF, offers=log, policy_draws=0, **arguments)


def share(result):
    return result.problem.promotional.segments[0].share


@pytest.mark.parametrize("name", ["clean", "qty", "sku", "totals", "accepted"])
def test_usual_exports_give_the_clean_price(cli, name):
    log = SAMPLES / f"log-{name}.csv"
    printed = cli("fit", SAMPLES / "scarf.toml", "--offers", log, "--policy-draws", 0, "--json")
    assert printed["price"] == pytest.approx(26.87, abs=0.005)
    (read,) = printed["read"]
    assert (read["rows"], list(read["used"])) == (len(pd.read_csv(log)), list(pd.read_csv(log)))


SAME = {
    "headings": CLEAN.set_axis(["UnitPrice (€)", "Purchased?", "Units"], axis=1),
    "words": CLEAN.assign(bought=["Sold", "not_sold", "TAK", "Rejected"]),
    "one code for the product": CLEAN.assign(SKU="A-17"),
    "units bought": ROWS.assign(Qty=(ROWS["bought"] == "yes") * (ROWS["price"] // 20)),
    "units of measure": ROWS.assign(Units="each"),
    "visits of a shopper": ROWS.assign(visits=3),
    "offers as a count": CLEAN.rename(columns={"count": "offers"}),
    "totals": TOTALS.set_axis(["Price", "Impressions", "Sales"], axis=1),
    "totals of refusals": TOTALS.assign(declined=[30, 70]).drop(columns="offers"),
    "a net price beside its discount": CLEAN.assign(discount=40 - CLEAN["price"]),
}


@pytest.mark.parametrize("name", SAME)
def test_other_layouts_of_one_log(name):
    result = fit(SAME[name])
    assert share(result) == pytest.approx(SHARE, abs=1e-5)
    (reading,) = result.readings
    assert sorted([*reading.used, *reading.ignored]) == sorted(SAME[name])
    assert str(reading) in str(result)


@pytest.mark.parametrize(
    ("log", "message", "answer"),
    [
        (CLEAN.rename(columns={"count": "Qty"}).assign(Units=1), '"Qty" and "Units"', "count=Qty"),
        (CLEAN.rename(columns={"bought": "Outcome"}), 'no column "bought"', "bought=Outcome"),
        (pd.read_csv(SAMPLES / "log-discount.csv"), "before that discount", "discount=discount"),
        (CLEAN.assign(price=40, Rebate=["50%"] * 2 + [None] * 2), "before", "discount=Rebate"),
        (TOTALS.rename(columns={"bought": "Units"}), "--sales", "bought=Units"),
        (
            CLEAN.assign(bought=[1, 0, 1, 0]).rename(columns={"count": "offers"}),
            "always 0 or 1",
            "count=offers",
        ),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_an_ambiguity_is_asked_about_and_the_answer_works(log, message, answer):
    with pytest.raises(um.InputError, match=f"(?s)^(?=.*{message}).*--column .?{answer}"):
        fit(log)
    assert share(fit(log, columns=dict([answer.split("=")]))) == pytest.approx(SHARE, abs=1e-5)


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (CLEAN.rename(columns={"count": "People"}), '"People" is ignored.*--column count=People'),
        (CLEAN.assign(Qty=2), '"Qty" is ignored in favour of "count"'),
        (CLEAN.assign(SKU=list("abab")), '"SKU" is ignored, because none of its names'),
        (pd.read_csv(SAMPLES / "log-sku.csv"), 'rows of "hat" are left out'),
        (CLEAN[CLEAN["bought"] == "yes"], "no refusals.*--sales"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_doubt_is_a_warning_that_the_fitted_problem_keeps(log, message):
    with pytest.warns(um.UpsellWarning) as raised:
        cautions = fit(log).problem.fitted.cautions
    assert pd.Series(cautions).str.contains(message).any()
    assert set(cautions) <= {str(each.message) for each in raised}


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (CLEAN.assign(SKU=["scarf", "scarf", "scraf", "scarf"]), 'row 3, column "SKU": "scraf"'),
        (TOTALS.assign(bought=[170, 30]), "row 1.*170 is more than the offers"),
        (TOTALS.rename(columns={"offers": "x"}), "--column offers=HEADING"),
        (pd.concat([CLEAN, CLEAN]).assign(day=["Subtotal", *"abcdefg"]).iloc[:, ::-1], "totals"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_faults_of_logs(log, message):
    with pytest.raises(um.InputError, match=message):
        fit(log)


def test_a_column_can_be_left_unread():
    result = fit(CLEAN.assign(product="hat"), columns={"product": None})
    assert result.readings[0].ignored == ("product",) and not result.warnings


@pytest.fixture
def catalogue(tmp_path):
    def catalogue(old="", new="", more=""):
        text = (SAMPLES / "catalogue-inventory.csv").read_text().replace(old, new) + more
        (tmp_path / "catalogue-inventory.csv").write_text(text, encoding="utf-8")
        return shutil.copy(SAMPLES / "catalogue-inventory.toml", tmp_path)

    return catalogue


@pytest.mark.parametrize("heading", ["Inventory", "On hand", "qty_on_hand"])
def test_a_catalogue_has_its_stock_under_the_usual_headings(cli, catalogue, heading):
    printed = cli("solve", catalogue("Inventory", heading), "--json")
    assert printed["expected_revenue"] == pytest.approx(43.34, abs=0.01)
    assert printed["read"][0]["used"][heading] == "stock"


def test_a_catalogue_says_what_it_ignored(cli, catalogue):
    said = cli("solve", catalogue("Inventory", "Qty"), "--solver", "first-order").stderr
    assert "Read 1 row of" in said and 'Ignored: "Qty".' in said
    assert '"Qty" is ignored. Did you mean "stock"?' in said


@pytest.mark.parametrize("label", ["Total", "Grand total:", "Belts total", ""])
def test_a_catalogue_row_of_totals_is_named_as_such(catalogue, label):
    with pytest.raises(um.InputError, match=r"row 3\b.* a row of totals") as error:
        um.load_problem(catalogue(more=f"{label},20,0.7,1,,,,\n"))
    assert len(error.value.faults) == 1


def test_a_console_that_lacks_a_letter_still_prints(catalogue):
    command = [sys.executable, "-m", "upsell_mdp", "solve", catalogue("belt", "żółw")]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(command, capture_output=True, env=environment, check=True)
    assert "\\u017có\\u0142w" in done.stdout.decode("cp1252")


def test_the_catalogue_is_not_written_over(cli, catalogue):
    said = cli("solve", catalogue(), "--out", "catalogue-inventory.csv", code=2).stderr
    assert "already uses that file" in said


def test_a_read_only_output_is_left_alone(cli, tmp_path):
    (path := tmp_path / "policy.csv").write_text("mine")
    path.chmod(0o444)
    assert "is read-only" in cli("solve", "--example", "similar", "--out", path, code=2).stderr
    with pytest.raises(um.InputError, match="is read-only"):
        um.save_problem(SCARF, path)
    assert path.read_text() == "mine"
