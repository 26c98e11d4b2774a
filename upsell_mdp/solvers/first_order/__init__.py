"""The first-order solver: backward induction on continuous prices."""
