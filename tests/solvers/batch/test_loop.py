import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, special
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import ssqp_stream as ssqp
from benchmarks.datasets import table
from benchmarks.reference import Whitened, critical_set, squared_loss
from tests.support import needs_data, plant

REGRESSIONS = ["gas", "casp", "california", "power", "year", "naval"]


@needs_data
@pytest.mark.parametrize("name", REGRESSIONS)
def test_squared_loss_on_real_tables(name):
    X, y = table(name)
    rows, target, bound = critical_set(X, y)
    result = ssqp.ConstrainedRegressor([ssqp.ResidualBound(rows, target, bound)]).fit(X, y).result_
    space, unit = Whitened(X), y.std()
    constraint = cp.abs(space.predict(rows) - (target - y.mean()) / unit) <= bound / unit
    coef, intercept = space.solve(space.squared_loss(X, (y - y.mean()) / unit), [constraint])
    assert (result.status, result.passes <= 5) == ("optimal", True)
    assert result.objective == pytest.approx(squared_loss(X, y, unit * coef, unit * intercept + y.mean()), rel=1e-6)
    assert result.objective == pytest.approx(squared_loss(X, y, result.x, result.intercept), rel=1e-9)
    assert np.abs(rows @ result.x + result.intercept - target).max() <= bound * (1 + 1e-6)
    assert result.constraints[0]["multiplier"] == pytest.approx(unit * constraint.dual_value.sum(), rel=1e-3)
    assert result.constraints[0]["multiplier"] > 0


def slsqp(X, pointwise, rows, lower, upper):
    """The least mean loss with lower ≤ ŷ ≤ upper on `rows`, in whitened coordinates."""
    space = Whitened(X)
    A = space.design(X)

    def objective(u):
        value, slope = pointwise(A @ u)
        return value.mean(), slope @ A / len(A)

    constraint = optimize.LinearConstraint(space.design(rows), lower, upper)
    options = {"ftol": 1e-15, "maxiter": 2000}
    return optimize.minimize(
        objective, np.zeros(A.shape[1]), jac=True, method="SLSQP", constraints=constraint, options=options
    ).fun


@needs_data
@pytest.mark.parametrize("name", REGRESSIONS)
def test_huber_loss_on_real_tables(name):
    X, y = table(name)
    (rows, target, bound), unit = critical_set(X, y), y.std()
    result = (
        ssqp.ConstrainedRegressor([ssqp.ResidualBound(rows, target, bound)], loss="huber", delta=0.3 * unit)
        .fit(X, y)
        .result_
    )
    y, target = (y - y.mean()) / unit, (target - y.mean()) / unit
    best = slsqp(
        X,
        lambda z: (special.huber(0.3, z - y), np.clip(z - y, -0.3, 0.3)),
        rows,
        target - bound / unit,
        target + bound / unit,
    )
    assert (result.status, result.passes <= 25, result.constraints[0]["binding"] > 0) == ("optimal", True, True)
    assert result.objective == pytest.approx(best * unit**2, rel=1e-6)


@needs_data
@pytest.mark.parametrize("name", ["kdd", "adult"])
@pytest.mark.slow
def test_logistic_loss_on_real_tables(name):
    X, y = table(name)
    rows = X[y == 1][:100]
    result = ssqp.ConstrainedClassifier([ssqp.PredictionBound(rows, lower=-2.0)]).fit(X, y).result_
    best = slsqp(X, lambda z: (np.logaddexp(0, z) - y * z, special.expit(z) - y), rows, -2.0, np.inf)
    assert (result.status, result.passes <= 25, result.constraints[0]["binding"] > 0) == ("optimal", True, True)
    assert result.objective == pytest.approx(best, rel=1e-6)
    assert (rows @ result.x + result.intercept).min() >= -2 - 2e-6


@pytest.mark.parametrize("rows", [500, 60_000])
def test_logistic_l1_has_exact_zeros_and_cvxpys_multiplier(rows):
    frame = plant(500).sample(rows, replace=True, random_state=0)
    X, y = frame[list("abc")].to_numpy(), (frame["y"] > 8 * np.sin(frame.index)).to_numpy(float)
    result = ssqp.ConstrainedClassifier([ssqp.NormBound(0.05)], l1=0.08).fit(X, y).result_
    unique, counts = np.unique(np.column_stack([X, y]), axis=0, return_counts=True)
    w, b = cp.Variable(3), cp.Variable()
    z, ball = unique[:, :3] @ w + b, cp.norm(w) <= 0.05
    best = cp.Problem(
        cp.Minimize(counts @ (cp.logistic(z) - cp.multiply(unique[:, 3], z)) / rows + 0.08 * cp.norm1(w)), [ball]
    ).solve(cp.CLARABEL)
    assert result.objective == pytest.approx(best, rel=1e-6)
    assert abs(w.value[2]) < 1e-6
    assert result.coefficients["x2"] == 0
    assert result.constraints[0]["multiplier"] == pytest.approx(float(ball.dual_value), rel=1e-3)


def test_separable_classes_are_unbounded_until_something_holds_them():
    frame = plant(300, noise=0)
    X, y = frame[list("abc")], frame["y"] > 0
    with pytest.warns(ConvergenceWarning, match="separable"):
        assert ssqp.ConstrainedClassifier().fit(X, y).result_.status == "unbounded"
    for model in (ssqp.ConstrainedClassifier(l2=1e-6), ssqp.ConstrainedClassifier([ssqp.NormBound(500.0)])):
        assert model.fit(X, y).result_.status == "optimal"


def test_an_exact_fit_is_certified():
    frame = plant(50, noise=0)
    model = ssqp.ConstrainedRegressor().fit(frame[list("abc")], frame["y"])
    assert model.result_.status == "optimal"
    np.testing.assert_allclose(model.coef_, [2, -3, 0.5])


@pytest.mark.parametrize("seed", range(4))
def test_a_large_table_with_rare_columns(seed):
    """A sampled Hessian soon misses one. Where a column has only negative rows, the infimum leaves them out."""
    rng = np.random.default_rng(0)
    X = np.hstack([rng.normal(size=(60_000, 5)), np.zeros((60_000, 24))])
    y = 1.0 * (rng.random(len(X)) < special.expit(X.sum(axis=1) - 1))
    for j in range(5, 29):
        X[10 * j : 10 * j + 2 + j % 4, j], y[10 * j : 10 * j + 10] = 1, [j % 3 > 0, *[0] * 9]
    result = ssqp.ConstrainedClassifier(solver={"seed": seed}).fit(X, y).result_
    kept = ~X[:, 6::3].any(axis=1)
    rest = np.delete(X, np.s_[6::3], axis=1)[kept]
    peer = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(rest, y[kept])
    assert (result.status, result.passes < 40) == ("optimal", True)
    assert result.objective == pytest.approx(log_loss(y[kept], peer.predict_proba(rest)) * kept.mean(), rel=1e-8)


AWKWARD = {
    "plain": (lambda X, noise: (X, noise), 1),
    "units far apart": (lambda X, noise: (X * np.logspace(-9, 9, 6), noise), 1),
    "a timestamp": (lambda X, noise: (X + np.array([1.7e9, 0, 0, 0, 0, 0]), noise), 2),
    "nearly equal columns": (lambda X, noise: (np.column_stack([X, X[:, 0] + 1e-6 * noise[::-1]]), noise), 2),
    "a nearly exact fit": (lambda X, noise: (X, 1e-6 * noise), 2),
    "a target far from 0": (lambda X, noise: (X, noise + 1e7), 2),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_least_squares_is_spared_its_second_pass_only_where_rounding_allows(case, monkeypatch):
    monkeypatch.setattr("ssqp_stream.solvers.batch.quadratic._LARGE_VALUES", 0)
    rng, (change, passes) = np.random.default_rng(1), AWKWARD[case]
    X, noise = change(plain := rng.normal(size=(20_000, 6)), rng.normal(size=20_000))
    y, weights = plain @ np.arange(6.0) + noise, rng.random(len(X)) + 0.5
    result = ssqp.ConstrainedRegressor().fit(X, y, sample_weight=weights).result_
    design = np.column_stack([(X - X.mean(axis=0)) / X.std(axis=0), np.ones(len(X))]) * weights[:, None] ** 0.5
    least = np.linalg.lstsq(design, (y - y.mean()) * weights**0.5)[1][0] / weights.sum() / 2
    assert (result.status, min(result.passes, 2)) == ("optimal", passes)
    assert result.objective == pytest.approx(least, rel=1e-7)
