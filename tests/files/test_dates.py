"""Dates as people save them."""

import datetime as dt

import pandas as pd
import pytest

from upsell_mdp import InputError
from upsell_mdp.files.dates import one_date, read_dates
from upsell_mdp.files.headers import Columns
from upsell_mdp.files.tables import read_table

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
%b %d, %Y to Mar 20, 2025""".replace("\n", "|").split("|")
SAVED = {each: DAYS.strftime(each) for each in FORMATS} | {
    "timestamps": DAYS,
    "zoned": DAYS.tz_localize("America/Los_Angeles"),
    "date objects": DAYS.date,
    "categories": pd.Categorical(DAYS),
    "mixed": [DAYS[0], "2025-03-12", 45729, "14 Mar 2025"],
    "Excel": [45727, 45728.98, "45729", "45730,5"],
    "Unix": DAYS.as_unit("s").astype("int64"),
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
