"""A long stream of wide rows under a link takes only some rows' curvature, and loses nothing by it."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import ssqp_stream as ssqp


@pytest.mark.parametrize("order", ["shuffled", "by label", "by label after half"])
def test_one_pass_is_near_the_exact_fit(order):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300_000, 40))
    X[:, 0] = rng.random(len(X)) < 0.001
    y = X @ np.append(3, rng.normal(0, 0.3, 39)) + rng.logistic(size=len(X)) > 1
    ranks = {"shuffled": 0 * y, "by label": 1 * y, "by label after half": (1 + y) * (np.arange(len(y)) > len(y) / 2)}
    places = np.argsort(ranks[order], kind="stable")
    model = ssqp.ConstrainedClassifier().partial_fit(X[places], y[places])
    best = LogisticRegression(C=np.inf, solver="newton-cholesky").fit(X, y)
    ours, least, constant = (
        log_loss(y, p) for p in (model.predict_proba(X), best.predict_proba(X), np.full(len(y), y.mean()))
    )
    if order == "shuffled":
        assert model._fitted._stream.method.state.sampling.rate < 0.2
        # A twentieth of what the noise in so many rows costs the exact fit itself.
        assert ours - least < 0.05 * 41 / (2 * len(y))
    assert ours - least < 0.003 * (constant - least)
