"""The group lasso and paths of penalties, beside their peers."""

import numpy as np
from glum import GeneralizedLinearRegressor
from skglm import GroupLasso

import ssqp_stream as ssqp
from benchmarks.harness import markdown, race, regression

GROUP_SIZE = 5


def sparse_truth(rows, columns):
    """Standardised and correlated columns, of which the first fifth have an effect."""
    X, _ = regression(rows, columns)
    rng = np.random.default_rng(2)
    used = columns // 5
    return X, X[:, :used] @ rng.normal(size=used) / np.sqrt(used) + rng.normal(size=rows)


def _group_lasso(rows, columns, share):
    X, y = sparse_truth(rows, columns)
    by_column = np.asfortranarray(X)
    groups = np.arange(columns).reshape(-1, GROUP_SIZE)
    weight = share * np.linalg.norm(((y - y.mean()) @ X / rows)[groups], axis=1).max()

    def objective(model):
        return 0.5 * np.mean((model.predict(X) - y) ** 2) + weight * np.linalg.norm(model.coef_[groups], axis=1).sum()

    times = race(
        {
            "ours": lambda: ssqp.ConstrainedRegressor(group_l1=weight, groups=groups.tolist()).fit(X, y),
            "peer": lambda: GroupLasso(GROUP_SIZE, weight, tol=1e-6).fit(by_column, y),
        }
    )
    (ours, model), (theirs, peer) = times.values()
    assert model.result_.status == "optimal"
    same = np.array_equal(model.coef_ == 0, peer.coef_ == 0)
    gap = objective(peer) / objective(model) - 1
    return [rows, columns, share, ours, theirs, ours / theirs, gap, "Yes" if same else "No"]


def group_lasso(folder):
    shapes = [(200_000, 50), (20_000, 200), (2000, 1000)]
    lines = [_group_lasso(*shape, share) for shape in shapes for share in (0.1, 0.01)]
    headers = ["Rows", "Columns", "Penalty", "Seconds", "skglm's", "Ratio", "Its excess objective", "Same zeros"]
    return markdown(headers, lines)


def _path(rows, columns, family):
    X, y = sparse_truth(rows, columns)
    y = y if family == "normal" else 1.0 * (y > 0)
    model = ssqp.ConstrainedRegressor() if family == "normal" else ssqp.ConstrainedClassifier()
    values = np.abs((y - y.mean()) @ X / rows).max() * np.geomspace(0.9, 1e-3, 15)
    by_column = np.asfortranarray(X)
    peer = GeneralizedLinearRegressor(
        family=family, l1_ratio=1, alpha_search=True, alpha=values.tolist(), gradient_tol=1e-6
    )
    times = race({"ours": lambda: ssqp.path(model, X, y, l1=values), "peer": lambda: peer.fit(by_column, y)}, 2)
    (ours, models), (theirs, _) = times.values()
    assert all(each.result_.status == "optimal" for each in models)
    gap = np.abs(np.array([each.coef_.ravel() for each in models]) - peer.coef_path_).max()
    return [{"normal": "Squared", "binomial": "Logistic"}[family], rows, columns, ours, theirs, ours / theirs, gap]


def path(folder):
    lines = [_path(*shape, family) for family in ("normal", "binomial") for shape in [(100_000, 50), (10_000, 200)]]
    return markdown(["Loss", "Rows", "Columns", "Seconds", "glum's", "Ratio", "Largest gap in a coefficient"], lines)
