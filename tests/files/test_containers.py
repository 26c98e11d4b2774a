"""Workbooks, compressed files and indexes give the table that a person sees."""

import bz2
import gzip
import io
import lzma
import sys
import tarfile
import zipfile
from pathlib import Path

import pandas as pd
import pytest

from tests.files.test_tables import CLEAN, COLUMNS, SAVED, contents
from upsell_mdp import fit
from upsell_mdp.errors import InputError, TooLargeError, UpsellWarning
from upsell_mdp.tables.tables import read_table

SAMPLES = Path(__file__).parent / "samples"
TEXT = SAVED["plain"].encode()


def zipped(members):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return packed.getvalue()


def tarred(data):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as archive:
        (member := tarfile.TarInfo("may/log.csv")).size = len(data)
        archive.addfile(member, io.BytesIO(data))
    return packed.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "tar": tarred,
    "zip": lambda data: zipped({"log": data, "__MACOSX/._log": "x", ".DS_Store": "x"}),
    "zip with notes": lambda data: zipped({"README.txt": "Offers", "may/log.csv": data}),
}


@pytest.fixture
def saved(tmp_path):
    def saved(data):
        (path := tmp_path / "log").write_bytes(data)
        return path

    return saved


@pytest.fixture
def workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")

    def workbook(rows, *merges, change=lambda sheet: None):
        sheet = (book := openpyxl.Workbook()).active
        for row in rows:
            sheet.append(row)
        for merge in merges:
            sheet.merge_cells(merge)
        change(sheet)
        book.save(path := tmp_path / "log.xlsx")
        return path

    return workbook


@pytest.mark.parametrize("kind", PACKERS)
def test_compressed_files(saved, kind):
    packed = PACKERS[kind](TEXT)
    assert contents(saved(packed)) == CLEAN
    with pytest.raises(InputError, match=r"cannot be unpacked|zip archive"):
        contents(saved(packed[: len(packed) // 2]))
    with pytest.raises(InputError, match="unpacked, it is larger than the limit"):
        contents(saved(PACKERS[kind](TEXT * 1000)), max_bytes=20_000)


def test_an_archive_with_two_tables_is_not_guessed_at(saved):
    with pytest.raises(InputError, match=r'2 files, such as "a\.csv" and "b\.csv"'):
        contents(saved(zipped({"a.csv": TEXT, "b.csv": TEXT})))


def test_a_workbook_in_an_archive(saved, workbook):
    data = workbook([["price"], [5]]).read_bytes()
    assert contents(saved(zipped({"log.xlsx": data}))) == {"price": [5]}


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])
def test_merged_cells_count_in_every_row(kind, monkeypatch):
    pytest.importorskip(reader := "openpyxl" if kind == "xlsx" else "python_calamine")
    found = contents(path := SAMPLES / f"log-merged-cells.{kind}")
    assert found["after"] == ["shirt", "shirt", "shirt", ""]
    assert found["bought"] == [True, False, True, False]
    assert found["price"] == [40, 45, 50 if kind == "xlsx" else 50.5, 60]
    monkeypatch.setitem(sys.modules, reader, None)
    with pytest.raises(InputError, match=f"pip install {reader.replace('_', '-')}$"):
        contents(path)


def test_a_header_of_two_rows(workbook):
    rows = [["after", "Offer", None], [None, "price", "bought"], ["shirt", 5, "yes"]]
    expected = {"price": [5], "bought": [True], "after": ["shirt"]}
    assert contents(workbook(rows, "A1:A2", "B1:C1")) == expected
    rows[:2] = ["after", "price", "bought"], []
    assert contents(workbook(rows, "A1:A2", "B1:B2", "C1:C2")) == expected


def test_a_hidden_sheet_is_named_and_not_read():
    pytest.importorskip("openpyxl")
    table = read_table(SAMPLES / "log-hidden-sheet.xlsx", COLUMNS)
    assert table.numbers("price").tolist() == [99]
    assert table.finish().notes == ('Sheet: "new", and not "Sheet" (hidden).',)


def test_hidden_rows_are_read_with_a_warning(workbook):
    path = workbook([["price"], [5], [6]], change=lambda s: s.row_dimensions.group(2, hidden=True))
    with pytest.warns(UpsellWarning, match="1 hidden row"):
        assert contents(path) == {"price": [5, 6]}


def test_a_formula_is_empty_only_if_its_saved_value_is(workbook):
    assert contents(SAMPLES / "log-empty-formula.xlsx")["after"] == ["", "shirt"]
    with pytest.raises(InputError, match=r'row 2, column "price": "=2\+3" is not a number'):
        contents(workbook([["price"], ["=2+3"]]))


@pytest.mark.parametrize("drop", [True, False])
@pytest.mark.parametrize("keys", [["after"], ["price", "after"], ["id"]])
def test_an_index_counts_among_the_columns(tmp_path, keys, drop):
    frame = pd.DataFrame(CLEAN).assign(id=[4, 9]).set_index(keys, drop=drop)
    assert contents(frame) == CLEAN
    assert read_table(frame, COLUMNS).finish().ignored == ("id",)
    pytest.importorskip("pyarrow")
    frame.to_parquet(path := tmp_path / "log.parquet")
    assert contents(path) == CLEAN


def test_an_index_of_labels_without_a_name_is_named_as_ignored():
    frame = pd.DataFrame(CLEAN, index=["shirt", "hat"])
    assert read_table(frame, COLUMNS).finish().ignored == ("(index)",)


@pytest.mark.parametrize("before", [[1, 0], [2.5] * 3, [None] * 150, [3] * 262_144], ids=len)
def test_true_is_never_a_price(saved, before):
    frame = pd.DataFrame({"note": "x", "price": pd.Series([*before, True, False], dtype=object)})
    for source, row in ((frame, 1), (saved(frame.to_csv(index=False).encode()), 2)):
        table = read_table(source, COLUMNS)
        table.numbers("price", blanks=True)
        with pytest.raises(InputError, match=f'row {len(before) + row}, column "price": "True"'):
            table.check()


def test_a_title_with_a_line_break_moves_no_row(saved):
    assert contents(SAMPLES / "log-two-line-title.csv")["price"] == [40, 45]
    with pytest.raises(InputError, match='row 3, column "price"'):
        contents(saved(b',"a\nb\nc",\nprice,"Note\n(free)"\nx,\n'))


@pytest.mark.parametrize("kind", ["gzip", "bzip2", "xz"])
def test_every_stream_is_read_or_the_file_is_refused(saved, kind):
    first, second = PACKERS[kind](TEXT[:-7]), PACKERS[kind](TEXT[-7:])
    for padding in (b"", bytes(8), bytes(200_000)):
        assert contents(saved(first + padding + second + padding)) == CLEAN
    for damaged in (b"x" + second[1:], second[:12] + bytes(6) + second[18:], second[:3]):
        with pytest.raises(InputError, match="cannot be unpacked"):
            contents(saved(first + damaged))


def test_a_zip_member_is_refused_by_its_declared_size(saved, monkeypatch):
    path = saved(zipped({"log.csv": TEXT * 1000}))
    monkeypatch.delattr(zipfile.ZipExtFile, "read")
    with pytest.raises(InputError, match="unpacked, it is larger than the limit"):
        contents(path, max_bytes=20_000)


def test_parquet_is_refused_by_its_declared_size(tmp_path, monkeypatch):
    pa, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    blanks = pa.nulls(3_200_000)
    parquet.write_table(pa.table({f"c{k}": blanks for k in range(32)}), path := tmp_path / "log")
    monkeypatch.delattr(parquet.ParquetFile, "read")
    with pytest.raises(InputError, match="spans 102,400,000 cells"):
        contents(path)


def test_short_rows_under_a_very_wide_header_are_refused(saved):
    with pytest.raises(InputError, match=r"spans [\d,]+ cells"):
        contents(saved(b"price" + b",x" * 999 + b"\n5" * 200_000))


def test_far_cells_and_vast_merges_are_not_filled_in(workbook):
    def change(sheet):
        sheet["XFD1048576"].number_format = "0%"
        sheet.merged_cells.add("C1:XFC1048576")

    path = workbook([["price", "after"], [5, "hat"], [6]], "B2:B3", change=change)
    assert contents(path) == {"price": [5, 6], "after": ["hat", "hat"]}


@pytest.mark.parametrize(
    ("value", "form", "share"),
    [(0.25, "0.0%", 0.25), (25, '0"%"', 0.25), (25, "0\\%", 0.25), (25, "0_%", 25), (1, "0%", 1)],
)
def test_a_percent_sign_in_the_format_counts(workbook, value, form, share):
    path = workbook([["price"], [value]], change=lambda s: setattr(s["A2"], "number_format", form))
    assert read_table(path, COLUMNS).numbers("price", percent=True) == [share]


def ods(rows):
    """The sample workbook, with other rows below a header."""
    with zipfile.ZipFile(SAMPLES / "log-merged-cells.ods") as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    header = f"<table:table-row>{cell.format('price')}{cell.format('count')}</table:table-row>"
    text = parts["content.xml"].decode()
    start = text.index("<table:table-row", text.rindex("<table:table "))
    end = text.rindex("</table:table>")
    return zipped(parts | {"content.xml": text[:start] + header + rows + text[end:]})


PERCENT_AND_ERROR = """<table:table-row><table:table-cell office:value-type="percentage"
office:value="0.25"/><table:table-cell table:formula="of:=NA()" office:value-type="string"
office:string-value=""><text:p>#N/A</text:p></table:table-cell></table:table-row>"""


@pytest.mark.parametrize("kind", ["xls", "ods"])
def test_errors_and_percentages_that_calamine_does_not_report(saved, kind):
    pytest.importorskip("python_calamine")
    if kind == "xls":
        pytest.importorskip("xlrd")
    path = SAMPLES / "percent-and-error.xls" if kind == "xls" else saved(ods(PERCENT_AND_ERROR))
    table = read_table(path, COLUMNS)
    assert table.numbers("price", percent=True) == [0.25]
    table.numbers("count", blanks=True)
    with pytest.raises(InputError, match='row 2, column "count": "#N/A" is not a number'):
        table.check()


def test_blanks_get_a_warning_where_errors_cannot_be_seen(monkeypatch):
    pytest.importorskip("python_calamine")
    monkeypatch.setitem(sys.modules, "xlrd", None)
    with pytest.warns(UpsellWarning, match='"count" has empty cells.*#N/A'):
        read_table(SAMPLES / "percent-and-error.xls", COLUMNS).numbers("count", blanks=True)


def test_repeats_in_an_ods_file_are_refused_by_their_declared_size(saved):
    pytest.importorskip("python_calamine")
    row = """<table:table-row table:number-rows-repeated="1000000"><table:table-cell
    table:number-columns-repeated="1000" office:value-type="float" office:value="1"/>
    </table:table-row>"""
    with pytest.raises(InputError, match="spans 1,000,001,000 cells"):
        contents(saved(ods(row)))


def test_rows_that_would_not_fit_in_memory_are_refused(tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    monkeypatch.setenv("UPSELL_MDP_MEMORY_GB", "0.02")
    pd.DataFrame({"price": [10] * 100_000, "units": 1}).to_parquet(path := tmp_path / "a.parquet")
    with pytest.raises(TooLargeError, match="100,000 rows would take about"):
        fit(sales=path, stock=5, days=7)
