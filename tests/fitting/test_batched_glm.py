"""One GLM under many weightings of its rows, against statsmodels on each."""

import numpy as np
import pytest
import statsmodels.api as sm

from cvcistats._core.criterion import Deviance
from cvcistats._core.rows import Rows
from cvcistats._experimental.glm import BatchedGLM


@pytest.mark.parametrize("far", [1.0, 5000.0])
def test_a_fit_is_that_of_its_own_rows_however_far_the_others_lie(far):
    rng, n = np.random.default_rng(0), 80
    design, offset = sm.add_constant(rng.normal(size=(n, 2))), rng.normal(0, 0.2, n)
    outcome, weights = rng.poisson(np.exp(design @ [1, 0.5, 0] + offset)), rng.uniform(1, 3, n)
    design[0, 1] = far  # where the others' fit predicts more than a float can hold
    counts = rng.poisson(np.linspace(0.4, 2, 6)[:, None], (6, n))
    counts[:, 0] = 0
    rows = Rows(outcome, design, np.zeros((1, 3)), np.ones(n, bool), weights, offset, np.arange(n))
    family = sm.families.Poisson()

    fits = BatchedGLM(rows, Deviance(family=family), np.ones(n)).fit(counts)

    assert not fits.separated.any()
    for params, count in zip(fits.params, counts, strict=True):
        own = np.repeat(np.arange(n), count)
        model = sm.GLM(outcome[own], design[own], family, offset[own], var_weights=weights[own])
        np.testing.assert_allclose(params, model.fit().params, atol=1e-5)
