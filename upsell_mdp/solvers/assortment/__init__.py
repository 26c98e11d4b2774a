"""An *assortment*: any number of promotional products, composed from one-product parts.

Promotional products are numbered j (`item`), and regular products k. A *rung* is a place on a
regular product's price ladder. An audience is *contested* if several products can be offered to it.

    policy          the policy of any solution; groups that share no buyers; regular margins
    joint           a small coupled assortment as one MDP; the exact value of any policy
    relaxation      a large one's Lagrangian relaxation: its fees and its upper bound
    look_ahead      a policy from the relaxed products' values
    methods         which method and grids a coupled one gets; solving products in parallel
"""
