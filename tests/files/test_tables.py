import sys

import numpy as np
import pandas as pd
import pytest

from upsell_mdp.errors import InputError, UpsellWarning
from upsell_mdp.tables.cells import distinct_in_runs, read_numeral
from upsell_mdp.tables.headers import Columns, cell_text
from upsell_mdp.tables.tables import read_table

COLUMNS = Columns(numeric=["price", "count"], text=["bought", "after"], required=["price"])
CLEAN = {"price": [1249.5, 20.0], "bought": [True, False], "after": ["café", ""]}


def contents(source, **options):
    table = read_table(source, COLUMNS, **options)
    found = {"price": table.numbers("price").tolist()}
    if "bought" in table:
        found["bought"] = table.flags("bought").tolist()
    if "after" in table:
        found["after"] = table.read("after", cell_text, "").tolist()
    table.check()
    return found


@pytest.fixture
def read(tmp_path):
    def read(text, saved_as="utf-8", **options):
        (path := tmp_path / "log.csv").write_bytes(text.encode(saved_as))
        return contents(path, **options)

    return read


SAVED = {
    "plain": "price,bought,after\n1249.5,yes,café\n20,no,\n",
    "semicolons": "price;bought;after\r\n1249,5;WAHR;café\r\n20;FALSCH;\r\n",
    "tabs": "price\tbought\tafter\n1249.5\tTRUE\tcafé\n20\tFalse\t",
    "thousands": 'price,bought,after\n"$1,249.50",1,café\n$20,0,\n',
    "thousands points": "price;bought;after\n1.249,50 €;Y;café\n20,- €;N;\n",
    "thousands spaces": "price;bought;after\n1\u00a0249,5;1.0;café\n20;0.0;\n",
    "title": "Offers, by price\n\nSaved 1 May\nprice,bought,after\n1249.5,yes,café\n20,no,\n",
    "separator line": "sep=;\nprice;bought;after\n1249.5;yes;café\n20;no;\n",
    "empty rows": "\nprice,bought,after\n\n1249.5,yes,café\n  \n,,\n20,no,\n,,\n\n",
    "header": " Price (€) , BOUGHT ,After,note\n1249.5, yes , cafe\u0301 ,x\n20,no,,\n",
    "trailing separators": "price,bought,after\n1249.5,yes,café,\n20,no,,\n",
    "short row": "price,bought,after\n1249.5,yes,café\n20,no\n",
    "line break": 'price,note,bought,after\n1249.5,"one\ntwo",yes,café\n20,,no,\n',
    "code fence": "```csv\nprice,bought,after\n1249.5,yes,café\n20,no,\n```\n",
    "pandas index": ",price,bought,after\n0,1249.5,True,café\n1,20.0,False,\n",
}


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_saved_forms_give_the_clean_result(read, form, encoding):
    assert read(SAVED[form], encoding) == CLEAN


@pytest.mark.parametrize(
    ("text", "prices"),
    [
        ("price\n4,5\n12\n", [4.5, 12]),
        ("price,count\n1.250,1\n", [1.25]),
        ("price;count\n1.250;1\n2,5;1\n", [1250, 2.5]),
        ("price;count\n1.250;1\n2.5;1\n", [1.25, 2.5]),
        ('price,count\n"1,250",1\n2.5,1\n', [1250, 2.5]),
        ("price;count\n" + "1.250;1\n" * 150 + "2,5;1\n", [1250] * 150 + [2.5]),
        ("price,count\n" + "3.5,1\n" * 150 + "$4,1\n", [3.5] * 150 + [4]),
    ],
    ids=range(7),
)
def test_the_rest_of_the_table_settles_the_decimal_mark(read, text, prices):
    assert read(text)["price"] == prices


def test_the_decimal_option_settles_a_doubt(read):
    text = "price;count\n1.250;1\n"
    with pytest.raises(InputError, match=r'row 2, column "price".*1\.25 or 1250.*--decimal'):
        read(text)
    assert read(text, decimal=",")["price"] == [1250]
    assert read(text, decimal=".")["price"] == [1.25]


@pytest.mark.parametrize("text", ["1.2.3", "1,23,4", "12 34", "--5", "about 5", "nan", ".", "5 kg"])
def test_what_is_not_a_number(text):
    assert not read_numeral(text).values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("price,bought\n", "no rows below its header"),
        ("cost,bought\n1,yes\n", 'no column "price".*"cost", "bought"'),
        ("price,Price\n1,2\n", 'two columns named "price"'),
        ("price,bought\n1,yes\n\n,no\n", 'row 4, column "price": is empty'),
        ("price,note\n1,a\n,b\n", 'row 3, column "price": is empty'),
        ("Title\nprice,bought\n1,maybe\n", 'row 3, column "bought": "maybe" is not yes or no'),
        ("price,bought\ninf,yes\n", 'row 2, column "price"'),
        ("price,bought\n5%,yes\n", '"5%" is not a number'),
        ("price,bought\n$5,yes\n€5,no\n", r'row 3, column "price": "€5" is not in \$'),
        ("bought,price\nyes,12,5\n", "row 2 has more cells than the header"),
        ("bought,price\nyes,12\nno,12,5\n", "row 3 has more cells than the header"),
        ("bought,price\nyes,12\n\nno,1,200,5\n", "row 4 has more cells than the header"),
        ('price,note\n1,a\n2,"b\n3,c\n', "row 3 has a quote that never closes"),
        ('price,note\n1,"a\n2,b"', "row 2 has a quote that runs on"),
        ("who,price\nann,1\nbob,2\nTotal,3\n", 'row 4 is marked "total"'),
    ],
)
def test_faults_name_their_place_and_cause(read, text, message):
    with pytest.raises(InputError, match=rf"log\.csv: .*{message}"):
        read(text)


def test_faults_come_together_and_very_many_are_counted(read):
    with pytest.raises(InputError) as error:
        read("price,bought\n" + "x,maybe\n" * 1000)
    assert ['row 2, column "price"' in f for f in error.value.faults[:2]] == [True, False]
    assert len(error.value.faults) < 40
    assert "1,000 rows have faults" in error.value.faults[-1]


def test_a_misspelt_column_is_not_ignored_silently(read):
    with pytest.warns(UpsellWarning, match='"counts" is ignored. Did you mean "count"'):
        read("price,counts\n1,2\n")


def test_only_the_apostrophe_that_guards_a_formula_is_removed(read):
    assert read("price,after\n1,'=1+1\n1,'tis\n1,007\n1,NA\n")["after"] == [
        "=1+1",
        "'tis",
        "007",
        "NA",
    ]


def test_a_data_frame_is_read_and_left_unchanged():
    frame = pd.DataFrame(
        {
            "Price": ["€1,249.50", np.nan, 20],
            "bought": [1, None, 0],
            "after": ["café", None, pd.NA],
        },
        index=[7, 7, 3],
    )
    before = frame.copy()
    assert contents(frame) == CLEAN
    pd.testing.assert_frame_equal(frame, before)


def test_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    pd.DataFrame(CLEAN).to_parquet(path := tmp_path / "log.data")
    assert contents(path) == CLEAN
    path.write_bytes(path.read_bytes()[:50])
    with pytest.raises(InputError, match="not a readable Parquet file"):
        contents(path)


def test_xlsx_with_a_title_on_a_later_sheet(tmp_path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(path := tmp_path / "log.xlsx") as book:
        pd.DataFrame({"Read me": ["Prices are in euro"]}).to_excel(book, sheet_name="Notes")
        pd.DataFrame(CLEAN).to_excel(book, sheet_name="May", startrow=2, startcol=1, index=False)
        book.sheets["May"]["A1"] = "Offers"
    assert contents(path) == CLEAN
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="not a readable xlsx"):
        contents(path)


def test_a_second_sheet_of_data_is_not_dropped_silently(tmp_path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(path := tmp_path / "log.xlsx") as book:
        for month in ("May", "June"):
            pd.DataFrame(CLEAN).to_excel(book, sheet_name=month)
    with pytest.warns(UpsellWarning, match='only the sheet "May".*"June"'):
        contents(path)


@pytest.mark.parametrize(
    ("start", "module"), [(b"PK\x03\x04", "openpyxl"), (b"PAR1", "pyarrow.parquet")]
)
def test_a_missing_extra_says_what_to_install(tmp_path, monkeypatch, start, module):
    (path := tmp_path / "log").write_bytes(start)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"pip install {module.partition('.')[0]}$"):
        contents(path)


@pytest.mark.parametrize("row", [0, 131_072, 262_144, 399_999])
def test_a_long_log_loses_no_row_and_hides_no_fault(tmp_path, row):
    lines = ["12.50,yes,,1"] * 300_000 + ["7.25,no,shirt,note"] * 100_000
    columns = Columns(["price"], ["bought", "after"], ["price"])
    (path := tmp_path / "long.csv").write_text("\n".join(["price,bought,after,x", *lines]))
    table = read_table(path, columns)
    assert table.numbers("price").sum() == 12.5 * 300_000 + 7.25 * 100_000
    assert table.read("after", bool, False).sum() == 100_000

    lines[row] = "12,50,yes,,1,2"
    path.write_text("\n".join(["price,bought,after,x", *lines]))
    with pytest.raises(InputError, match=f"row {row + 2} has more cells"):
        read_table(path, columns)


@pytest.mark.parametrize(
    "labels",
    [
        ["A9", "A9", "A10", "A11"],
        ["b", "b", "a"],
        ["a", "b", "b", "a"],
        ["10", "9", "10"],
        ["a", None, None, "a"],
        [2**60, 2**60 + 1, 2**60 + 1, 2**60],
    ],
)
def test_labels_in_runs_get_the_codes_that_hashing_gives(labels):
    found, expected = (each(pd.Series(labels)) for each in (distinct_in_runs, pd.factorize))
    assert [list(part) for part in found] == [list(part) for part in expected]


def test_codes_stay_text_in_a_later_block_that_has_only_digits(read):
    after = read("price,after\n" + "1,hat\n" * 2**17 + "1,007\n1,7\n")["after"]
    assert after[-3:] == ["hat", "007", "7"]
