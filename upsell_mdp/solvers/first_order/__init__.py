"""The first-order solver: backward induction on continuous prices. See docs/solvers.md.

Throughout, W(p) is the probability that an audience accepts the net price p, and m is what a sale
gives up: the marginal value of a unit, plus the unit cost. An offer's *gain* is W(p) (p - m).
Each module builds on those above it:

    demand          every local maximum of one audience's gain
    pricing         G(m), the best gain of one period, and the prices that earn it
    interpolation   G(m) as a table, for the many periods of a long season
    induction       the values of a season, under given static prices
    search          the best static price and discount
    solver          all that behind the `Solver` interface

A *batch* is several markets of one shape, its *members*, which are solved together. A sweep makes
large ones, and a single problem is a batch of one.

This solver checks the others, so it shares no arithmetic with the transition laws or the arrays.
"""
