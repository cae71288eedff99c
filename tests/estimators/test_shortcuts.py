"""The short way from a dict to a row gives the model that the general way gives."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

import ssqp_stream as ssqp
from ssqp_stream.estimators.one_row.row_by_row import RowByRow
from ssqp_stream.estimators.one_row.shortcuts import LevelShortcut

LABELS = ["north", "North", "a=b", "7", 7, True, 1, "", None, "é"]


def rows(count):
    rng = np.random.default_rng(0)
    for k in range(count):
        level = rng.integers(min(len(LABELS), 2 + k // 8))
        x = {"a": rng.normal(), "site": LABELS[level], "n": int(rng.integers(3)), "kind": "xy"[k % 2]}
        odd = {30: {"a": float("nan")}, 45: {"n": "2"}}.get(k, {})
        yield x | odd | ({"late": rng.normal()} if k > 100 else {}), x["a"] + 0.3 * level - 1 + rng.normal()


@pytest.mark.parametrize("kind", [ssqp.ConstrainedRegressor, ssqp.ConstrainedClassifier])
@pytest.mark.parametrize("given", [{}, {"levels": {"kind": ["x", "y"]}}, {"missing_level": True, "memory": "auto"}])
def test_labels_take_the_short_way_to_the_same_model(kind, given, monkeypatch):
    def learnt():
        model, predictions = kind([ssqp.CoefficientBounds(upper={"a": 0.5})], categorical=["site", "kind"], **given), []
        for x, y in rows(160):
            model.learn_one(x, y if kind is ssqp.ConstrainedRegressor else y > 0)
            if x["site"] and x["a"] == x["a"]:
                predictions.append(model._predictor_one(x))
        return np.append(model.coef_, predictions), model.result_.rows

    served, features = [], LevelShortcut.features
    monkeypatch.setattr(LevelShortcut, "features", lambda *all: served.append(row := features(*all)) or row)
    short = learnt()
    monkeypatch.setattr(RowByRow, "_shortcut", lambda *_: None)
    general = learnt()
    np.testing.assert_allclose(short[0], general[0], atol=1e-7)
    assert (short[1], len(served) > 100) == (general[1], True)


def test_new_keys_past_256_columns_keep_the_row_by_row_method():
    rng, model = np.random.default_rng(0), ssqp.ConstrainedRegressor(l2=0.1)
    X = (rng.random((60, 400)) < 0.04) * 1.0
    y = X @ rng.normal(size=400)
    for x, target in zip(X, y, strict=True):
        model.learn_one({f"w{j}": 1.0 for j in np.flatnonzero(x)}, target)
    used = X[:, [int(name[1:]) for name in model.feature_names_in_]]
    assert (used.shape[1] > 300, model.result_.method) == (True, "kalman")
    np.testing.assert_allclose(model.coef_, Ridge(alpha=6).fit(used, y).coef_, atol=1e-6)
