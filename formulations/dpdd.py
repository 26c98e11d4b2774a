from upsell_mdp import Formulation


class DPDD(Formulation):
    """Dynamic price, dynamic discounts: both are set anew in every period.

    The paper's sections 3 and 4. Each regular product's buyers get a discount of their own.
    """

    static_price = False
    discount_multiples = None
