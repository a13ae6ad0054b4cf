"""Seasonal ARIMA."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ssm_ppl.compat.jax import is_concrete
from ssm_ppl.components.arrays import block_diagonal, join, library
from ssm_ppl.components.base import Block, Component, Setting, picklable
from ssm_ppl.components.trends import FIRST_LEVEL
from ssm_ppl.limits import require_size
from ssm_ppl.priors.polynomials import LagPolynomial, lag_polynomial_prior
from ssm_ppl.validation import require_count


@picklable
def arima(
    order: tuple[int, int, int],
    seasonal_order: tuple[int, int, int, int] | None = None,
    ar: Any = None,
    ma: Any = None,
    seasonal_ar: Any = None,
    seasonal_ma: Any = None,
    sd: Any = None,
    *,
    name: str = "arima",
) -> Component:
    """φ(L) Φ(Lˢ) (1 - L)ᵈ (1 - Lˢ)ᴰ x[t] = θ(L) Θ(Lˢ) N(0, sd²), with no constant.

    `order` is (p, d, q) and `seasonal_order` (P, D, Q, s). As in statsmodels, φ(L) = 1 - ar[0] L -
    … and θ(L) = 1 + ma[0] L + …. The default priors keep it stationary and invertible.

    Example:
        >>> airline = c.arima((0, 1, 1), (0, 1, 1, 12))
    """
    p, d, q = _orders("order", order, "(p, d, q)")
    seasons = (0, 0, 0, 0) if seasonal_order is None else seasonal_order
    P, D, Q, s = _orders("seasonal_order", seasons, "(P, D, Q, s)")
    if P or D or Q:
        require_count("The period s of seasonal_order", s, least=2)
    require_size(
        d + D * s + max(p + P * s, q + Q * s + 1),
        f"An ARIMA of order {tuple(order)}{f' × {tuple(seasons)}' * bool(s)} has {{}} states",
        "Lower the orders. For a long season, use seasonal(period, harmonics=10) beside it.",
    )
    # Each polynomial's parameter, order, lag and sign.
    polynomials = {
        "ar": (ar, p, 1, -1),
        "seasonal_ar": (seasonal_ar, P, s, -1),
        "ma": (ma, q, 1, 1),
        "seasonal_ma": (seasonal_ma, Q, s, 1),
    }
    for parameter, (given, count, *_) in polynomials.items():
        if given is not None and not count:
            raise ValueError(f"{parameter} is given, but its order is 0. Raise that, or drop it.")
    differences = np.ones(1)
    for lag in [1] * d + [s] * D:
        differences = _times(differences, -np.ones(1), lag)

    def build(setting: Setting) -> Block:
        products = {-1: np.ones(1), 1: np.ones(1)}
        for parameter, (given, count, lag, sign) in polynomials.items():
            if count:
                coefficients = _coefficients(setting, parameter, given, count, sign)
                products[sign] = _times(products[sign], sign * coefficients, lag)
        variance = setting.sd("sd", sd, setting.scales.step) ** 2
        wide = (FIRST_LEVEL * setting.scales.size) ** 2
        return _block(-products[-1][..., 1:], products[1], -differences[1:], variance, wide)

    return Component(name, build, s if P or D or Q else None)


def _orders(name: str, orders: Any, form: str) -> tuple[int, ...]:
    if not isinstance(orders, tuple | list) or len(orders) != len(form.split()):
        raise ValueError(f"{name} must be {form}, but is {orders!r}.")
    for entry in orders:
        require_count(f"Each entry of {name}", entry, least=0)
    return tuple(map(int, orders))


def _coefficients(setting: Setting, parameter: str, given: Any, count: int, sign: int) -> Any:
    support = LagPolynomial(sign)
    # A moving average that is not invertible is still a model.
    options = {"support": support} if sign < 0 or given is None else {}
    value = setting.parameter(
        parameter,
        given,
        lambda _: lag_polynomial_prior(count, sign),
        start=0.1 * np.eye(count)[0] * -sign,
        axis=(f"{setting.name}_{parameter}_lag", count),
        **options,
    )
    if sign > 0 or is_concrete(value):
        return value
    # A user's prior may reach beyond the stationary region, where there is no start.
    return jnp.where(support(value)[..., None], value, jnp.nan)


def _times(polynomial: Any, coefficients: Any, lag: int) -> Any:
    """polynomial · (1 + c[0] Lˡᵃᵍ + c[1] L²ˡᵃᵍ + …)."""
    count = coefficients.shape[-1]

    def delayed(steps: int) -> Any:
        return join([np.zeros(steps), polynomial, np.zeros(count * lag - steps)])

    return delayed(0) + sum(
        coefficients[..., i, None] * delayed((i + 1) * lag) for i in range(count)
    )


def _block(ar: Any, ma: Any, earlier: np.ndarray, variance: Any, wide: Any) -> Block:
    """The states are past values of x, then the lags of a pure autoregression that θ weighs."""
    order, count = ar.shape[-1], len(earlier)
    size = max(order, ma.shape[-1])
    padded = join([ar, np.zeros(size - order)])
    loadings = join([earlier, ma, np.zeros(size - ma.shape[-1])])
    total = np.eye(count + size)
    rows = [loadings[..., None, :], total[: count - 1]] if count else []
    rows += [join([np.zeros(count), padded])[..., None, :], total[count:-1]]
    sparsity = np.eye(count + size, k=-1, dtype=bool)
    sparsity[0], sparsity[count, count:] = True, True
    stationary = variance[..., None, None] * (_unit_cov(padded) if order else np.eye(size))
    return Block(
        transition=join(rows, -2),
        loadings=loadings,
        noise_var=variance[..., None] * total[count],
        initial_cov=block_diagonal([wide[:, None, None] * np.eye(count), stationary]),
        diffuse=np.arange(count + size) < count,
        constant=1.0 * (np.arange(count + size) < count) if count else None,
        sparsity=sparsity,
    )


def _unit_cov(ar: Any) -> Any:
    """The covariance of the lags under unit noise, from the Yule–Walker equations."""
    xp, size = library(ar), ar.shape[-1]
    lags = np.arange(size + 1)
    padded = join([-np.ones(1), ar, np.zeros(size + 1)])
    # γ[h] enters equation k through the lags k - h and k + h.
    behind = np.where(lags[:, None] >= lags, lags[:, None] - lags, -1)
    system = -padded[..., behind] - padded[..., lags[:, None] + lags] * (lags > 0)
    autocovariances = xp.linalg.inv(system)[..., 0]
    return autocovariances[..., np.abs(lags[:size, None] - lags[:size])]
