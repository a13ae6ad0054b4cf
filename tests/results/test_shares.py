"""What a state explains does not depend on the scale at which each draw holds it."""

import numpy as np

from ssm_ppl.analysis.alignment import Geometry
from ssm_ppl.analysis.draws import Basis


def test_a_scale_that_varies_between_draws_adds_nothing():
    loadings, variances = np.array([[1.0, 0.5], [-2.0, 0.0], [0.3, 1.0]]), np.array([2.0, 0.5])
    one = np.eye(2), np.eye(2), loadings, np.zeros(2), np.diag(variances)
    same = Geometry(*(np.stack([x] * 3) for x in one))
    scales = np.array([[0.2, 1.0], [1.0, 3.0], [5.0, 0.5]])
    sizes = same.moved(Basis(scales[..., None] * np.eye(2), np.zeros((3, 2)))).sizes()
    np.testing.assert_allclose(sizes.loadings**2 * sizes.state_variances, loadings**2 * variances)
