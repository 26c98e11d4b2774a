"""Dates as people save them."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from upsell_mdp import InputError
from upsell_mdp.tables.dates import in_zone, named_zone, one_date, read_clock, read_dates
from upsell_mdp.tables.headers import Columns
from upsell_mdp.tables.tables import read_table

DAYS = pd.date_range("2025-03-11 23:30", periods=4)


def read(cells, order=None):
    table = read_table(pd.DataFrame({"date": cells, "x": 1}), Columns(["x"], ["date"]))
    dates = read_dates(table, "date", order)
    table.check()
    return dates


FORMATS = """%F|%Y/%m/%d|%Y%m%d|%F %T|%FT%TZ|%FT%T.%f-08:00|%F %T +0100|%Y%m%dT%H%M%S|%d/%m/%Y
%m/%d/%Y|%d.%m.%Y %H:%M|%d/%m/%y|%y-%m-%d|%m/%d/%y %I:%M %p|%d-%b-%y|%B %d, %Y|%a, %d %b %Y %T GMT
%d %B %Y at %I %p|%a %d/%m/%Y|%Y年%m月%d日| %F |%d.%m.%Y %H.%M|%d/%m/%Y %Hh%M
%d/%m/%Y - %H:%M|%Y - %m - %d|%F (%a)|%F - 2025-03-20|%F/2025-03-20
%b %d, %Y to Mar 20, 2025|%d/%m/%Y %a|%m/%d/%Y, %A|Di. %d.%m.%Y|%d/%m/%Y CET|%y-%b-%d|%d%b%y|%c
%a %b %d %T UTC %Y|%a %b %d %T -0800 %Y|%H:%M %d/%m/%Y|%Y%m%d%H|%Y%m%d%H%M|%Y%m%d%H%M%S""".replace(
    "\n", "|"
).split("|")
SAVED = {each: DAYS.strftime(each) for each in FORMATS} | {
    "timestamps": DAYS,
    "zoned": DAYS.tz_localize("America/Los_Angeles"),
    "date objects": DAYS.date,
    "categories": pd.Categorical(DAYS),
    "mixed": [DAYS[0], "2025-03-12", 45729, "14 Mar 2025"],
    "Excel": [45727, 45728.98, "45729", "45730,5"],
    "Unix": DAYS.as_unit("s").astype("int64"),
    "Unix nanoseconds": DAYS.as_unit("ns").astype("int64"),
    "digits": DAYS.strftime("%Y%m%d%H%M").astype("int64"),
}


@pytest.mark.parametrize("kind", SAVED)
def test_each_way_to_save_a_date_gives_the_day_as_written(kind):
    order = "ymd" if kind == "%y-%m-%d" else None
    days, is_dated = read(SAVED[kind], order)
    assert is_dated and days.tolist() == [day.toordinal() for day in DAYS]


def test_numbers_stay_and_iso_weeks_start_on_monday():
    days, is_dated = read([1, "2", "week 3"])
    assert days.tolist() == [1, 2, 3] and not is_dated
    assert set(read(["2025-W11", 202511]).days) == {dt.date(2025, 3, 10).toordinal()}


def test_an_ambiguous_order_is_an_error_with_its_cure():
    cells = ["01/01/2025", "01/02/2025", "01/03/2025"]
    with pytest.raises(InputError, match=r'"01/02/2025" is ambiguous.*--date-order dmy'):
        read(cells)
    assert read(cells, "mdy").days[1] == dt.date(2025, 1, 2).toordinal()
    assert read(cells, "dmy").days[1] == dt.date(2025, 2, 1).toordinal()
    with pytest.raises(InputError, match="such as 2026-03-31"):
        one_date("01/02/2025", "start")


def test_months_are_not_taken_for_weeks():
    with pytest.raises(InputError, match=r'"202511" .* seems to be a month'):
        read([202511, 202512, 202601])


@pytest.mark.parametrize(
    "cell", ["03/15/2025", "31/02/2025", "March 2025", "Monday", "soon", 7, 250315]
)
def test_a_cell_that_is_no_date_is_named(cell):
    with pytest.raises(InputError, match=f'row 3, column "date": "{cell}" is not a date'):
        read(["13/03/2025", "14/03/2025", cell])


@pytest.mark.parametrize(
    ("text", "days"),
    [
        ("02/03/2026 Mon", {"dmy": "2026-03-02", "mdy": "2026-02-03"}),
        ("Monday 02/03/2026", {"dmy": "2026-03-02", "mdy": "2026-02-03"}),
        ("26-Mar-02", {"ymd": "2026-03-02", "dmy": "2002-03-26", None: "2002-03-26"}),
        ("2 March 2026", dict.fromkeys(["ymd", "dmy", "mdy"], "2026-03-02")),
    ],
)
def test_the_order_holds_for_dates_with_words(text, days):
    for order, day in days.items():
        assert read([text], order).days == [dt.date.fromisoformat(day).toordinal()]


@pytest.mark.parametrize("kind", ["Int64", "int64[pyarrow]", "double[pyarrow]"])
def test_a_blank_among_whole_numbers_is_a_blank(kind):
    pytest.importorskip("pyarrow")
    days = read(pd.array([20250311, None, 20250313], dtype=kind)).days
    np.testing.assert_array_equal(days - DAYS[0].toordinal(), [0, np.nan, 2])


@pytest.mark.parametrize("kind", ["date32", "date64", "zoned"])
def test_arrow_dates_count_as_written(tmp_path, kind):
    pa = pytest.importorskip("pyarrow")
    cells = pa.array(SAVED[kind]) if kind == "zoned" else pa.array(DAYS.date, getattr(pa, kind)())
    frame = pd.DataFrame({"date": pd.arrays.ArrowExtensionArray(cells)})
    frame.to_parquet(path := tmp_path / "sales.parquet")
    for source in frame, path:
        table = read_table(source, Columns([], ["date"]))
        assert read_dates(table, "date").days.tolist() == [day.toordinal() for day in DAYS]


@pytest.mark.parametrize(
    ("cell", "hour", "offset"),
    [
        ("2026-03-02T21:30:10.5Z", 21.5, 0),
        ("2026-03-02 21:30:10 -0500", 21.5, -5),
        ("2026-03-02T21:30+05:30", 21.5, 5.5),
        ("20260302T213010Z", 21.5, 0),
        ("Mon Mar 02 21:30:00 UTC 2026", 21.5, 0),
        ("3/2/26 9:30 PM", 21.5, np.nan),
        ("3/2/26 12:30 am GMT+1", 0.5, 1),
        ("02.03.2026 21.30", 21.5, np.nan),
        ("02.03.2026", np.nan, np.nan),
        (dt.time(21, 30), 21.5, np.nan),
        (pd.Timestamp("2026-03-02 21:30"), 21.5, np.nan),
        (pd.Timestamp("2026-03-02 21:30", tz="America/New_York"), 21.5, -5),
        (46083.75, 18, np.nan),
        ("202603022130", 21.5, np.nan),
        (1772487000, 21.5, 0),
    ],
)
def test_times_and_their_offsets(cell, hour, offset):
    np.testing.assert_array_equal(np.ravel(read_clock(pd.Series([cell]))), [hour, offset])


def test_a_zone_follows_summer_time_and_a_wrong_one_gets_a_suggestion():
    cells = pd.Series(["2026-01-10T07:30Z", "2026-07-10T07:30Z"])
    days = read(cells).days
    local, hours = in_zone(days, read_clock(cells), named_zone("america/los angeles"))
    assert ((local - days).tolist(), hours.tolist()) == ([-1, 0], [23.5, 0.5])
    with pytest.raises(InputError, match='Did you mean "Europe/Berlin"'):
        named_zone("Berlin")
