"""The `method` of a result is the code that ran."""

import sys

import numpy as np
import pytest

import ssqp_stream as ssqp

# A function that only this method calls.
CODE = {
    "newton": {"OnlineNewton._update", "SubsampledNewton.candidate"},
    "skip": {"ScheduledSkip._qp_metric", "AutomaticSkip._qp_metric", "AveragedSkip._expected"},
    "ssqp": {"Ssqp._take_steps"},
    "varas": {"run_epoch"},
    "averaged_sgd": {"AveragedSgd._expected"},
    "barzilai_borwein": {"BarzilaiBorwein.candidate"},
    "newton_cg": {"_Search._on_face"},
}


def traced(call):
    """The result, and the names of the methods whose code it ran."""
    called = set()
    sys.setprofile(lambda frame, event, argument: called.add(frame.f_code.co_qualname))
    try:
        result = call()
    finally:
        sys.setprofile(None)
    return result, {name for name, functions in CODE.items() if functions & called}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("verb", "width", "solver", "expected"),
    [
        ("partial_fit", 3, {}, "newton"),
        ("partial_fit", 3, {"L": 1.5}, "skip"),
        ("partial_fit", 3, {"L": 1.5, "method": "ssqp"}, "ssqp"),
        ("partial_fit", 3, {"method": "newton"}, "newton"),
        ("partial_fit", 3, {"method": "skip"}, "skip"),
        ("partial_fit", 3, {"method": "ssqp"}, "ssqp"),
        ("partial_fit", 2100, {}, "averaged_sgd"),
        ("partial_fit", 2100, {"method": "skip"}, "skip"),
        ("fit", 3, {"method": "varas"}, "varas"),
        ("fit", 3, {}, "newton"),
        ("fit", 3, {"L": 1.0}, "varas"),
        ("fit", 3, {"L": 1.5, "method": "skip", "max_passes": 4}, "skip"),
        ("fit", 2100, {"max_passes": 4}, "newton_cg"),
    ],
)
def test_the_reported_method_is_the_code_that_ran(verb, width, solver, expected):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((600, width)), rng.standard_normal(600)
    learn = getattr(ssqp.ConstrainedRegressor([ssqp.NormBound(0.01)], solver=solver), verb)
    learn(X, y)
    result, ran = traced(lambda: learn(X, y).result_)
    assert ({result.method}, ran) == ({expected}, {expected})
