"""From a shop's sales, orders or offers to a problem, on a dictionary of demand curves."""
