"""`Solution`: look-up, tables, price sheets, exact evaluation, saving and loading."""
