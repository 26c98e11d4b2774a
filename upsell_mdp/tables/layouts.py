from upsell_mdp.tables.platforms import ORDER_LAYOUTS as LAYOUTS  # noqa: F401
