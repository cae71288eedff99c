"""Fills Numba's cache by using every kernel once, so that no job in the image waits for the compiler."""

import numpy as np

import ssqp_stream as ssqp

rng = np.random.default_rng(0)
X = rng.standard_normal((3000, 2))
counts = rng.poisson(np.exp(0.3 * X[:, 0])).astype(float)

for loss in ("squared", "huber", "poisson", "tweedie", "quantile"):
    for solver in ({}, {"L": 2.0}):
        ssqp.ConstrainedRegressor([ssqp.NormBound(0.1)], loss=loss, solver=solver).partial_fit(X, counts).predict(X)
ssqp.ConstrainedRegressor(loss="gamma").fit(X, counts + 1)
for offset in (None, 1):
    ssqp.ConstrainedClassifier(offset=offset).fit(X, counts > 0)
ssqp.ConstrainedRegressor(memory="auto").partial_fit(X, counts).predict(X)
for signal in (X[:, 0], X @ [1, 1j]):
    for taps in (4, 64):
        ssqp.SetMembershipFilter(taps).process(signal, 0.5 * signal + 0.01 * counts)
