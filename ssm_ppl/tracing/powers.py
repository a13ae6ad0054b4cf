"""Write `x**2.0`, as NumPyro's Student-t does, as `x**2`.

The third derivative of the former is 0 * inf at zero, which a return of zero or a gap can hit.
"""

import jax

from ssm_ppl.compat.graphs import Node, graph_on
from ssm_ppl.tracing.wiring import known_value


def rewrite_power(node: Node) -> None:
    """If it is one, with a known whole exponent."""
    if not node.varies or node.operation != "pow" or node.operands[1].shape:
        return
    base, exponent = node.operands[0], known_value(node.operands[1])
    if exponent is not None and float(exponent).is_integer() and base.shape == node.shape:
        (whole,) = graph_on(lambda x: jax.lax.integer_pow(x, int(exponent)), [base])
        vars(node).update(vars(whole))
