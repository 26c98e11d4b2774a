"""A range of promotional products that compete for buyers, composed from one-product parts.

Products are numbered j (`item`), and regular products k. A *rung* is a place on a regular product's
price ladder. An audience is *contested* if several products can be offered to it.

    entry point     solving
    exact           joint, joint_law
    decomposition   decomposition; relaxation, fees, bound, look_ahead, poisson
    both            policy, products; solution, decision, breakdown, saving
"""
