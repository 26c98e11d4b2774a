"""The `upsell-mdp` command. Commands import what they need when they run, to start quickly."""
