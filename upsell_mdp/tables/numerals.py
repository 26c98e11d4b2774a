from upsell_mdp.tables.cells import read_numeral  # noqa: F401
