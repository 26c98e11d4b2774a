import tomllib

import pandas as pd
import pytest

import upsell_formulations as uf
import upsell_mdp as um
from tests.assortment.ranges import reference
from tests.markets import REFERENCE

pytestmark = pytest.mark.filterwarnings("ignore::upsell_mdp.UpsellWarning")
WEEKLY = REFERENCE / "range" / "two-products-weekly.toml"


@pytest.mark.parametrize(
    "part, change, said",
    [
        ("promotional", {"name": "Coat"}, 'name "coat" is used by 2 products'),
        ("promotional", {"name": None}, "promotional 2: name is missing"),
        ("promotional", {"stock": None}, 'promotional "hat": stock is missing'),
        ("promotional", {"stok": 1}, 'promotional "hat": stok is not a known key'),
        ("promotional", {"visits_per_day": [1, 2]}, '"hat": visits_per_day has 2 entries'),
        ("promotional", {"valuation_factor": [1]}, '"hat": valuation_factor has 1 entries'),
        ("promotional", {"constraints": {"max_price": -1}}, '"hat": constraints: max_price'),
        ("regular", {"overlap": {"cot": [[1, 0], [0, 1]]}}, 'names "cot".*mean "coat"'),
        ("regular", {"overlap": {"hat": [[1], [1]]}}, '"boots": overlap for "hat" must be 2 by 2'),
        ("regular", {"overlap": {"hat": [[1, 1], [1, 0]]}}, 'for "hat" row 1 adds up to 2'),
        ("regular", {"overlap": [[1, 0], [0, 1]]}, '"boots": overlap must be by product'),
        ("regular", {"overlap": None}, '"boots": overlap for "coat" is missing'),
        ("regular", {"unit_cost": 5}, '"boots": unit_cost goes with price_ladder'),
        ("regular", {"price_ladder": []}, '"boots": price_ladder is an empty list'),
        (None, {"promotional": []}, "promotional is empty"),
        (None, {"promotional": [3]}, "promotional 1 must be a table"),
    ],
)
def test_a_fault_names_its_product(part, change, said):
    keys = tomllib.loads(WEEKLY.read_text())
    table = keys[part][1] if part else keys
    table.update(change)
    for key in [key for key, value in change.items() if value is None]:
        del table[key]
    with pytest.raises(um.InputError, match=said):
        um.Problem(**keys)


@pytest.mark.parametrize(
    "part, change, said",
    [
        ("promotional", {"forecast_error": 0.2}, '"hat": .*handle forecast_error'),
        ("regular", {"stock": 5}, 'the stock of "boots"'),
        (None, {"forecast_error": 0.3}, "cannot handle forecast_error"),
    ],
)
def test_what_coupled_products_cannot_have_is_named(part, change, said):
    keys = tomllib.loads(WEEKLY.read_text())
    (keys[part][1] if part else keys).update(change)
    with pytest.raises(um.UnsupportedError, match=said):
        um.solve(um.Problem(**keys))


def test_a_products_constraints_displace_the_problems_and_are_saved(tmp_path):
    problem = reference("two-products-weekly").constrained(uf.MarkdownOnly())
    coat, hat = problem.promotional
    coat = um.Promotional(**dict(coat) | {"name": "COAT", "constraints": {"markdown_only": False}})
    problem = problem.replace(promotional=[coat, hat])
    assert problem.alone(0).constraints == (uf.PriceLadder([39, 55, 75]),)
    assert problem.alone(1).constraints == (uf.MarkdownOnly(), uf.PriceLadder([29, 45]))
    for each in problem, reference("regular-price"):
        um.save_problem(each, tmp_path / "range.toml")
        assert {um.load_problem(tmp_path / "range.toml")} == {each}


@pytest.mark.parametrize(
    "arguments, said",
    [
        ("solve --formulation spsd", "the formulation spsd"),
        ("solve --ignore-purchase-info", "ignore_purchase_info"),
        ("solve --solver first-order", "first-order solver cannot take"),
        ("solve --constraint min_sell_through=0.5", "min_sell_through"),
        ("solve --method decomposition --constraint max_discounted_products=1", "max_discounted"),
        ("solve --method decomposition --out table.csv", "no table of all states"),
        ("export --formulation spsd --out arrays.npz", "the formulation spsd"),
        ("update --sales range.csv", "one promotional product"),
    ],
)
def test_what_does_not_carry_over_is_refused_by_name(cli, arguments, said):
    command, *rest = arguments.split()
    printed = cli(command, WEEKLY, *rest, code=2).stderr
    assert said in printed and "Traceback" not in printed


def test_a_market_holds_one_product_at_fixed_regular_prices():
    with pytest.raises(um.UnsupportedError, match="regular price"):
        um.Market.of(reference("regular-price"))


def test_a_range_too_large_for_either_method_says_what_to_change():
    problem = um.load_example("clearance-20")
    with pytest.raises(um.TooLargeError, match="needs review_days"):
        um.solve(problem.replace(review_days=None))
    with pytest.raises(um.TooLargeError, match="--method decomposition"):
        um.solve(problem, method="exact")


@pytest.mark.parametrize("sheet", ["sheet.csv", "sheet.xlsx"])
@pytest.mark.parametrize("form", ["range", "list of one", "one"])
def test_decide_reads_its_own_sheet_with_padded_codes(cli, tmp_path, sheet, form):
    problem = reference("two-products-weekly").constrained(uf.MarkdownOnly())
    items = [x.replace(name=f"00{n}") for n, x in enumerate(problem.items, 7)]
    given = {"range": items, "list of one": items[:1], "one": items[0].replace(constraints=())}
    rows = problem.regular[0].overlap["coat"]
    overlap = rows if form == "one" else {x.name: rows for x in given[form]}
    regular = [problem.regular[0].replace(name="0010", overlap=overlap)]
    problem = problem.replace(promotional=given[form], regular=regular)
    um.solve(problem).save(tmp_path / "saved.npz")
    stock = [each for x in problem.items for each in ("--stock", f"{x.name}=2")]
    decide = "decide", tmp_path / "saved.npz", "--days-left", "14", "--json"
    first = cli(*decide, *stock, "--out", tmp_path / sheet)
    again = cli(*decide, "--stock", tmp_path / sheet)
    assert again["stock"] == (2 if form == "one" else {x.name: 2 for x in problem.items})
    assert all(again.get(key) == first.get(key) for key in ("price", "prices", "discounts"))
    assert ("marginal_value" in again) == (form != "range")


def test_from_solve_to_the_next_reviews_sheet(cli):
    rule = "--constraint", "markdown_only"
    solved = cli(
        "solve", WEEKLY, *rule, "--out", "r.npz", "--price-sheet", "--out", "a.csv", "--json"
    )
    sheet = pd.read_csv("a.csv", index_col="Product")
    assert sheet["Price"].dropna().to_dict() == solved["prices"]
    assert sheet["Offer"].dropna().to_dict() == solved["offers"]
    sheet.loc[["coat", "hat"], ["Stock", "Price"]] = [[1, 55], [2, 45]]
    sheet.to_csv("a.csv")
    asked = "decide", "r.npz", "--days-left", 14, "--json"
    decided = cli(*asked, "--stock", "a.csv", "--out", "b.csv")
    flags = ["--stock", "coat=1", "--stock", "hat=2", "--price", "coat=55", "--price", "hat=45"]
    assert decided.pop("read") and decided == cli(*asked, *flags)
    assert decided["prices"]["coat"] == pd.read_csv("b.csv")["Price"][0] == 55
    for stock, said in {
        "coat=1": 'stock of "hat" is missing',
        "cot=1": 'no promotional product "cot"',
        "3": "stock must be by product",
    }.items():
        assert said in cli(*asked, "--stock", stock, code=2).stderr
    assert '"hat": stock' in cli(*asked, "--stock", "coat=1", "--stock", "hat=9", code=2).stderr


def test_the_report_shows_the_assignment_and_its_gain(cli, tmp_path):
    (tmp_path / "r.toml").write_text(WEEKLY.read_text().replace("boots", "<b>boots"))
    report = cli("report", "r.toml", "--solver", "toolbox", "--json")
    page, (fixed,) = (tmp_path / "report.html").read_text(), report["comparison"]["rows"]
    assert report["check"] == "passed" and fixed["gain"] > 0
    assert f"{fixed['gain']:.2f}" in page and "&lt;b&gt;boots" in page and "<b>boots" not in page
    assert "Calculation check: passed" in page and "Forecast: not tested" in page
    assert "<span>--solver</span> <span>toolbox</span>" in page and "forecast_error" not in page
