"""The file readers of the programs in `models/`."""

import numpy as np
import pytest

from models.fred_md import read_panel
from models.spike_trains import read_spikes

ROWS = ["sasdate,A,B", "Transform:,2,1", "1/1/1960,1,4", "2/1/1960,2,2", "3/1/1960,5,0"]
ROWS += ["5/1/1960,6,2"]


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        [row.replace(",", ", ") for row in ROWS],
        [row + "," for row in ROWS],
        ROWS[:2] + ROWS[:1:-1],
    ],
    ids=["plain", "spaced", "trailing comma", "newest first"],
)
def test_a_panel_is_transformed_month_by_month(rows, tmp_path):
    (tmp_path / "panel.csv").write_text("\n".join(rows))
    panel = read_panel(tmp_path / "panel.csv")
    np.testing.assert_allclose(panel["A"], np.array([np.nan, -1, 1, np.nan, np.nan]) / 2**0.5)
    np.testing.assert_allclose(panel["B"], np.array([2, 0, -2, np.nan, 0]) / (8 / 3) ** 0.5)


@pytest.mark.parametrize("rows", [[*ROWS, ROWS[-1]], [row.replace(",", ";") for row in ROWS]])
def test_another_layout_is_refused(rows, tmp_path):
    (tmp_path / "panel.csv").write_text("\n".join(rows))
    with pytest.raises(ValueError, match="one row of numbers for each month"):
        read_panel(tmp_path / "panel.csv")


def test_the_padding_of_short_trials_is_missing(tmp_path):
    np.savez(tmp_path / "spikes.npz", counts=np.ones((2, 3, 1), int), lengths=[3, 1])
    counts = read_spikes(tmp_path / "spikes.npz")
    np.testing.assert_array_equal(counts[..., 0], [[1, 1, 1], [1, np.nan, np.nan]])
    np.savez(tmp_path / "spikes.npz", counts=counts)
    with pytest.raises(ValueError, match="holds counts and lengths"):
        read_spikes(tmp_path / "spikes.npz")
