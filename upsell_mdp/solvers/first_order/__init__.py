"""The first-order solver: backward induction on continuous prices. See docs/first-order.md.

Throughout, W(p) is the probability that an audience accepts the net price p, and m is what a sale
gives up: the marginal value of a unit, plus the unit cost. An offer's *gain* is W(p) (p - m).

    entry points    solver, solving; batches for a sweep
    one audience    demand, newton
    one period      pricing, pooled_price, finite
    a season        induction; for a long one tabulated, gain_interpolant, true_market
    static prices   search, objective, runge_kutta, peak_interpolant

A *batch* is several markets of one shape, its *members*, which are solved together.
"""
