import io

import pandas as pd
import pytest

import upsell_mdp as um
from upsell_mdp.tables.catalogue import read_catalogue

HEADER = (
    "name,price,arrival,stock,share_1,distribution_1,shape_1,scale_1,"
    "share_2,distribution_2,shape_2,scale_2,overlap_1_1,overlap_1_2,overlap_2_1,overlap_2_2\n"
)
SHIRT = "shirt,65,0.5,,0.3,weibull,2,100,0.7,weibull,2,50,0,1,1,0\n"
PROBLEM = """
horizon = 20
catalogue = "products.csv"
[promotional]
stock = 5
arrival = 0.2
segments = [
  { distribution = "weibull", shape = 2, scale = 90 },
  { distribution = "weibull", shape = 2, scale = 50 },
]
"""


def products_in(path):
    return read_catalogue(path, um.Regular, um.Segment.model_fields)


@pytest.fixture
def read(tmp_path):
    def read(text):
        (path := tmp_path / "products.csv").write_text(text, encoding="utf-8")
        return products_in(path)

    return read


def test_a_catalogue_gives_the_same_problem_as_regular_tables(tmp_path, read):
    read(HEADER + SHIRT)
    (tmp_path / "shop.toml").write_text(PROBLEM)
    assert um.load_problem(tmp_path / "shop.toml") == um.load_example("dissimilar")


def test_products_may_differ_in_their_segments(read):
    _, belt = read(HEADER + SHIRT + "belt,20,0.1,4,,exponential,,30,,,,,70%,30%,,\n")
    assert belt == {
        "name": "belt",
        "price": 20,
        "arrival": 0.1,
        "stock": 4,
        "segments": [{"distribution": "exponential", "scale": 30}],
        "overlap": [[0.7, 0.3]],
    }


def test_a_lone_segment_needs_no_number(read):
    (belt,) = read(
        "SKU;Name;Price;Visits per day;Distribution;Scale\n1;belt;9,95 €;12;exponential;9"
    )
    assert (belt["price"], belt["visits_per_day"]) == (9.95, 12)
    assert belt["segments"] == [{"distribution": "exponential", "scale": 9}]


def test_an_offer_may_have_a_cost(read):
    text = "name,price,arrival,distribution,scale,Offer cost\nbelt,9,0.1,exponential,9,"
    assert read(text + "0.25")[0]["offer_cost"] == 0.25 and "offer_cost" not in read(text)[0]
    with pytest.raises(um.InputError, match='row 2, column "Offer cost": cannot be negative'):
        read(text + "-1")


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_names_stay_text(tmp_path, kind):
    names = ["007", "NA", "=1+1", "1e3", "true", "Total"]
    frame = pd.read_csv(io.StringIO(HEADER + SHIRT * len(names))).assign(name=names)
    if kind == "xlsx":
        pytest.importorskip("openpyxl")
    (frame.to_csv if kind == "csv" else frame.to_excel)(path := tmp_path / f"a.{kind}", index=False)
    assert [product["name"] for product in products_in(path)] == names


def test_every_fault_names_its_row_and_column(read):
    changes = [
        ("65", "cheap", 'column "price": "cheap" is not a number'),
        ("65", "-1", 'column "price": cannot be negative'),
        ("0.5,", ",", 'column "arrival": is empty'),
        ("0.5,", "0.5,2.5", 'column "stock": must be a whole number'),
        ("0.7", "0.8", 'column "share_1": the shares add up to 1.1'),
        ("0.7", "", 'column "share_2": is empty'),
        ("weibull,2,50", "weibul,2,50", 'column "distribution_2": "weibul" is not known'),
        ("2,50", "2,", 'column "scale_2": is empty'),
        ("0,1,1,0\n", "0,1,1,\n", 'column "overlap_2_2": is empty'),
        ("0,1,1,0\n", "0,1,1,0.1\n", 'column "overlap_2_1": overlap row 2 adds up to 1.1'),
        ("shirt", "P0", 'column "name": "P0" is in row 2 too'),
        ("shirt", "", 'column "name": is empty'),
    ]
    rows = [SHIRT.replace(a, b).replace("shirt", f"p{k}") for k, (a, b, _) in enumerate(changes)]
    with pytest.raises(um.InputError) as error:
        read(HEADER + "".join(rows))
    for row, (fault, change) in enumerate(zip(error.value.faults, changes, strict=True), 2):
        assert f"products.csv: row {row}, {change[2]}" in fault


def test_missing_columns_are_named(read):
    with pytest.raises(um.InputError, match=r'(?s)"visits_per_day".*"distribution_1"'):
        read("name,price\nbelt,5\n")
