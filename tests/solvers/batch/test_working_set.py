"""A wide lasso, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import ssqp_stream as ssqp

LOSSES = {
    "squared": lambda z, y: 0.5 * cp.square(z - y),
    "logistic": lambda z, y: cp.logistic(z) - cp.multiply(y, z),
    "poisson": lambda z, y: cp.exp(z) - cp.multiply(y, z),
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("l2", "lower", "intercept"), [(0.0, None, True), (1e-3, 0.0, True), (0.0, -0.1, False)])
def test_the_objective_is_cvxpy_s(loss, l2, lower, intercept):
    rng, l1 = np.random.default_rng(0), 2e-3
    words = (3000 ** rng.random(4000)).astype(int) - 1
    X = sp.csr_array((rng.uniform(0.2, 1, 4000), (np.repeat(np.arange(400), 10), words)), shape=(400, 3000))
    y, weights = rng.poisson(np.exp(X @ rng.normal(0, 0.4, 3000))), rng.integers(0, 3, 400)
    y = y > 0 if loss == "logistic" else y
    given = {"constraints": [] if lower is None else [ssqp.CoefficientBounds(lower=lower)], "l1": l1, "l2": l2}
    make = ssqp.ConstrainedClassifier if loss == "logistic" else ssqp.ConstrainedRegressor
    model = make(fit_intercept=intercept, **given, **({} if loss == "logistic" else {"loss": loss}))
    model.fit(X, y, sample_weight=weights)
    w, b = cp.Variable(3000), cp.Variable()
    mean = weights @ LOSSES[loss](X @ w + b * intercept, 1.0 * y) / weights.sum()
    objective = mean + l1 * cp.norm1(w) + 0.5 * l2 * cp.sum_squares(w)
    best = cp.Problem(cp.Minimize(objective), [] if lower is None else [w >= lower]).solve(cp.CLARABEL)
    w.value, b.value = np.ravel(model.coef_), float(np.ravel(model.intercept_)[0])
    assert (model.result_.status, objective.value) == ("optimal", pytest.approx(best, abs=1e-6))
    assert np.count_nonzero(w.value) < 400
