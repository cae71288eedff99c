"""Penalised solves of rows like text, beside liblinear."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import normalize

import ssqp_stream as ssqp
from benchmarks.harness import markdown, race

# Rows, columns, l1 and l2.
CASES = [
    (8000, 20_000, 2e-4, 0.0),
    (8000, 20_000, 2e-5, 0.0),
    (50_000, 100_000, 2e-5, 0.0),
    (8000, 20_000, 0.0, 1e-4),
    (50_000, 100_000, 0.0, 2e-5),
]


def _words(count, width):
    """Zipf's law, with rarer words weighted more."""
    rng = np.random.default_rng(1)
    words = (width ** rng.random(30 * count)).astype(int) - 1
    X = normalize(sp.csr_matrix((np.log(2 + words), (np.arange(len(words)) // 30, words)), shape=(count, width)))
    return X, X @ rng.normal(0, 3, width) + rng.logistic(size=count) > 1


def text(folder):
    lines = []
    for count, width, l1, l2 in CASES:
        X, y = _words(count, width)
        settings = {"solver": "liblinear", "intercept_scaling": 10, "tol": 1e-5, "random_state": 0}
        models = {
            "ours": ssqp.ConstrainedClassifier(l1=l1, l2=l2),
            "peer": LogisticRegression(C=1 / (count * (l1 or l2)), l1_ratio=1 if l1 else 0, **settings),
        }
        (ours, _), (peer, _) = race({name: partial(model.fit, X, y) for name, model in models.items()}).values()
        own, other = (
            np.logaddexp(0, (1 - 2 * y) * model.decision_function(X)).mean()
            + l1 * np.abs(model.coef_).sum()
            + 0.5 * l2 * np.square(model.coef_).sum()
            for model in models.values()
        )
        used = np.count_nonzero(models["ours"].coef_)
        lines.append(["`l1`" if l1 else "`l2`", count, width, used, ours, peer / ours, other / own - 1])
    headers = [
        "Penalty",
        "Rows",
        "Columns",
        "Not 0",
        "Our seconds",
        "Our speed over liblinear's",
        "Its excess objective",
    ]
    return markdown(headers, lines)
