from upsell_mdp import Formulation


class SPSD(Formulation):
    """Static price, static discount: one coupon, offered or withheld by product and state.

    The paper's section 5.2.
    """

    static_price = True
    discount_multiples = (0, 1)
