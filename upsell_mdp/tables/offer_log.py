# ruff: noqa
from dataclasses import replace

from upsell_mdp.tables import observations
from upsell_mdp.tables.observations import (
    LOG_COLUMNS,
    SALES_ALONE,
    discounted,
    no_refusals,
    read_offers,
)


def log_columns(chosen):
    return replace(observations.LOG, chosen=chosen)


def log_rows(table, names, chosen):
    return observations.log_rows(table, names)


def rough_sizes(table, name):
    return observations.rough_sizes(table.cells(name))
