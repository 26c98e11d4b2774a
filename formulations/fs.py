from upsell_mdp import Formulation


class FS(Formulation):
    """Fully static: one announced price, and one discount on every upsell offer.

    The paper's section 6.2.
    """

    static_price = True
    discount_multiples = (1,)
