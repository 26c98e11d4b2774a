from upsell_mdp import Formulation


class SPDD(Formulation):
    """Static price, dynamic discounts: one announced price, any discount at any time.

    The paper's section 5.1.
    """

    static_price = True
    discount_multiples = None
