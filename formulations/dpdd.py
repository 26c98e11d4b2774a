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
