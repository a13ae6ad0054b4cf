"""The effect of a treatment: the data, less joint draws of what it would have been."""

import numpy as np
import pandas as pd


def _band(name: str, mean: np.ndarray, draws: np.ndarray, prob: float) -> dict[str, np.ndarray]:
    # A count of zero makes a ratio infinite, between which no quantile can be interpolated.
    ends = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0, method="nearest")
    prefix = "" if name == "effect" else f"{name}_"
    return {name: mean, f"{prefix}lower": ends[0], f"{prefix}upper": ends[1]}


def _ratio(effect: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(effect == 0, 0, effect / np.abs(predicted))


def _columns(
    actual: np.ndarray, mean: np.ndarray, draws: np.ndarray, prob: float
) -> dict[str, np.ndarray]:
    return {
        "actual": actual,
        **_band("predicted", mean, draws, prob),
        **_band("effect", actual - mean, actual - draws, prob),
        **_band("relative", _ratio(actual - mean, mean), _ratio(actual - draws, draws), prob),
    }


def by_step(actual: pd.Series, mean: np.ndarray, draws: np.ndarray, prob: float) -> pd.DataFrame:
    """A step with no data has no effect of its own, and adds nothing to the cumulative one."""
    values = actual.to_numpy()
    total, totals = (np.nancumsum(values - x, axis=-1) for x in (mean, draws))
    columns = _columns(values, mean, draws, prob) | _band("cumulative", total, totals, prob)
    return pd.DataFrame(columns, actual.index)


def overall(actual: pd.Series, mean: np.ndarray, draws: np.ndarray, prob: float) -> pd.DataFrame:
    seen = actual.notna().to_numpy()
    weights = seen[:, None] / np.array([seen.sum(), 1])
    total, mean, draws = (x[..., seen] @ weights[seen] for x in (actual.to_numpy(), mean, draws))
    beyond = min((draws[:, 1] >= total[1]).sum(), (draws[:, 1] <= total[1]).sum())
    tail = {"tail_probability": (beyond + 1) / (len(draws) + 1)}
    return pd.DataFrame(_columns(total, mean, draws, prob) | tail, ["average", "cumulative"])


def in_words(summary: pd.DataFrame, num_steps: int, prob: float) -> str:
    each, total = summary.loc["average"], summary.loc["cumulative"]
    # Two digits of the interval's width are worth showing.
    width = each.upper - each.lower
    places = int(np.clip(1 - np.floor(np.log10(width)), 0, 15)) if 0 < width < np.inf else 2
    plain, signed = f",.{places}f", f"+,.{places}f"
    lines = [
        f"In {num_steps} observed steps under treatment, the series averaged {each.actual:{plain}}."
        f" Without it, the model expected {each.predicted:{plain}}.",
        f"That is an effect of {each.effect:{signed}} a step ({prob:.0%} interval "
        f"{each.lower:{signed}} to {each.upper:{signed}}), and {total.effect:{signed}} in all "
        f"({total.lower:{signed}} to {total.upper:{signed}}).",
    ]
    # A share of something that may be zero says nothing.
    if total.predicted_lower * total.predicted_upper > 0:
        lines.append(
            f"As a share of what was expected, it is {total.relative:+.1%} "
            f"({total.relative_lower:+.1%} to {total.relative_upper:+.1%})."
        )
    is_clear = total.lower > 0 or total.upper < 0
    verdict = "excludes zero" if is_clear else "includes zero, so there may be no effect"
    lines += [
        f"The interval {verdict}. With no effect, a total this far out on this side has "
        f"probability {total.tail_probability:.2g}.",
        "This assumes that the treatment left any controls alone, and that nothing else changed.",
    ]
    return "\n".join(lines)
