"""`sweep`: solve a grid of variations on one problem."""

from collections.abc import Iterable
from contextlib import closing

import pandas as pd

from upsell_mdp.display import count
from upsell_mdp.errors import warn
from upsell_mdp.experiments.sweeps.definition import Definition
from upsell_mdp.experiments.sweeps.fingerprint import fingerprint
from upsell_mdp.experiments.sweeps.grid import Vary
from upsell_mdp.experiments.sweeps.table import Table
from upsell_mdp.experiments.sweeps.workers import require_workers, solved
from upsell_mdp.files.atomic import PathLike, require_writable
from upsell_mdp.files.sheets import require_table_format, write_table
from upsell_mdp.files.sweep_journal import Journal
from upsell_mdp.model.problem import Problem
from upsell_mdp.progress import progress
from upsell_mdp.solvers.cautions import misspelt, unused_options
from upsell_mdp.solvers.registry import AnySolver
from upsell_mdp.solving import AnyFormulation


def sweep(
    problem: Problem,
    vary: Vary,
    formulations: AnyFormulation | Iterable[AnyFormulation] = "dpdd",
    *,
    purchase_info: str = "with",
    solver: AnySolver | None = None,
    price_step: float | None = None,
    static_price_step: float | None = None,
    instances: Iterable[int] | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> pd.DataFrame:
    """Solve every combination of some values, under each formulation, on all cores.

    Args:
        problem: The problem that the values change.
        vary: Lists of values by key of the problem file, such as "regular.shirt.price". A tuple of
            keys moves together, and takes a list of rows.
        formulations: One or several, each as in `solve`.
        purchase_info: "with", "without" or "both".
        solver: As in `solve`. By default the first-order solver, which takes instances in batches,
            or the toolbox if that one cannot take the problem.
        price_step: As in `solve`.
        static_price_step: As in `solve`.
        instances: The combinations to solve, by their number in the table. By default all.
        out: A `.csv`, `.tsv`, `.parquet` or `.xlsx` file for the table. With it, an interrupted
            sweep resumes when it is run again.
        workers: The number of processes. By default one a core.
        scheduler: The address of a Dask scheduler, to work there instead.

    Returns:
        A DataFrame with a row for each instance, formulation and use of purchase information: the
        values, `expected_revenue` and the opening decision. A row that could not be solved has the
        reason under `error`, and a warning counts such rows.

    Raises:
        InputError: If a key or an option is wrong, or `out` has the journal of another sweep.
        UnsupportedError: If the solver would refuse every instance.
        TooLargeError: If the table would not fit in memory.
        SolverError: If a worker is lost, or does not receive what was sent.

    Example:
        >>> from upsell_mdp import load_example
        >>> problem = load_example("dissimilar")
        >>> table = sweep(problem, {"promotional.stock": [0, 5]}, ["dpdd", "fs"])
        >>> table[["promotional.stock", "formulation", "expected_revenue"]].round(1)
           promotional.stock formulation  expected_revenue
        0                  0        dpdd               0.0
        1                  0          fs               0.0
        2                  5        dpdd             197.4
        3                  5          fs             194.6
    """
    options = {"price_step": price_step, "static_price_step": static_price_step}
    definition = Definition.of(
        problem, vary, formulations, purchase_info, instances, solver, **options
    )
    notes = dict.fromkeys(note for each in definition.variants for note in misspelt(each))
    warn([*notes, *unused_options(definition.variants[0], definition.solver)])
    require_workers(workers, scheduler)
    if out is None:
        table, resumed = _run(definition, None, workers, scheduler)
    else:
        with _journal(out, definition) as journal:
            table, resumed = _run(definition, journal, workers, scheduler)
            write_table(table, out)
    table.attrs["resumed"] = resumed
    if len(errors := table["error"].dropna()):
        failed = f"{len(errors):,} of {count(len(table), 'row')} could not be solved"
        warn(f"{failed}; see the error column. The first: {errors.iloc[0]}")
    return table


def _journal(out: PathLike, definition: Definition) -> Journal:
    require_table_format(out)
    require_writable(out)
    chunks = definition.chosen, definition.chunk_size
    return Journal(
        out, fingerprint(definition.solver, definition.variants, definition.grid.axes, chunks)
    )


def _run(
    definition: Definition, journal: Journal | None, workers: int | None, scheduler: str | None
) -> tuple[pd.DataFrame, int]:
    """The table, and how many of its instances came from the journal."""
    table = Table(definition)
    done = {chunk: table.add(chunk, found) for chunk, found in journal.entries()} if journal else {}
    waiting = [chunk for chunk in range(definition.chunks) if chunk not in done]
    with (
        progress(f"Solving {count(definition.size, 'instance')}", definition.size) as advance,
        closing(solved(definition.chunk, waiting, workers, scheduler)) as results,
    ):
        advance(resumed := sum(done.values()))
        for chunk, answers in results:
            if journal:
                journal.record(chunk, answers)
            advance(table.add(chunk, answers))
    return table.frame(), resumed
