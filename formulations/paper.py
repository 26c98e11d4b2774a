"""The paper's four classes of policies, from the most flexible to the least."""

from upsell_mdp import Formulation


class DPDD(Formulation):
    """Dynamic price, dynamic discounts: both are set anew in every period.

    The paper's sections 3 and 4. Each regular product's buyers get a discount of their own. With
    Delta the opportunity cost of a unit, a period's price p and discounts d_k maximise

        lambda_P beta_P(p) (p - Delta)
        + sum over k of lambda_k beta_k alpha_k(p - d_k) (p - d_k - Delta)
    """

    static_price = False
    discount_multiples = None


class SPDD(Formulation):
    """Static price, dynamic discounts: one announced price, any discount at any time.

    The paper's section 5.1.
    """

    static_price = True
    discount_multiples = None


class SPSD(Formulation):
    """Static price, static discount: one coupon, offered or withheld by product and state.

    The paper's section 5.2.
    """

    static_price = True
    discount_multiples = (0, 1)


class FS(Formulation):
    """Fully static: one announced price, and one discount on every upsell offer.

    The paper's section 6.2.
    """

    static_price = True
    discount_multiples = (1,)
