from upsell_mdp.tables.observations import read_survey  # noqa: F401
