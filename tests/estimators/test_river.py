"""The estimators in River's pipelines and evaluations."""

import numpy as np
import pytest
from river import base, evaluate, metrics, preprocessing

import ssqp_stream as ssqp


def rows(count=400):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, 2)) * [1, 100]
    return [({"a": a, "b": b}, a - b / 100 + 0.3 * rng.normal()) for a, b in X.tolist()]


def test_the_progressive_score_is_that_of_a_plain_loop():
    model = ssqp.ConstrainedRegressor([ssqp.CoefficientBounds(upper=0.5)])
    twin = model.clone()
    errors = []
    for x, y in rows():
        errors.append(abs(twin.predict_one(x) - y))
        twin.learn_one(x, y)
    assert evaluate.progressive_val_score(rows(), model, metrics.MAE()).get() == pytest.approx(np.mean(errors))


def test_a_pipeline_is_scored_on_late_labels_and_cloned():
    pipeline = preprocessing.StandardScaler() | ssqp.ConstrainedClassifier(l2=0.001)
    labelled = [(x, y > 0) for x, y in rows()]
    *_, last = evaluate.iter_progressive_val_score(
        labelled, pipeline, metrics.Accuracy() + metrics.LogLoss(), delay=5, step=100, measure_memory=True
    )
    assert last["Accuracy"].get() > 0.88
    assert last["LogLoss"].get() < 0.3
    fresh = pipeline.clone({"ConstrainedClassifier": {"l2": 1.0}})[1]
    assert (fresh.l2, hasattr(fresh, "classes_")) == (1.0, False)


def test_river_tells_the_kinds_apart():
    assert not isinstance(ssqp.ConstrainedRegressor(), base.Classifier | base.Transformer)
    with pytest.raises(ValueError, match="not compatible"):
        evaluate.progressive_val_score(rows(), ssqp.ConstrainedClassifier(), metrics.MAE())
