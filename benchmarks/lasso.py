"""A lasso on rows like text, beside liblinear."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import normalize

import ssqp_stream as ssqp
from benchmarks.harness import markdown, race


def text(folder):
    lines = []
    for count, width, l1 in ((8000, 20_000, 2e-4), (8000, 20_000, 2e-5), (50_000, 100_000, 2e-5)):
        rng = np.random.default_rng(1)
        # Zipf's law, with rarer words weighted more.
        words = (width ** rng.random(30 * count)).astype(int) - 1
        X = normalize(sp.csr_matrix((np.log(2 + words), (np.arange(len(words)) // 30, words)), shape=(count, width)))
        y = X @ rng.normal(0, 3, width) + rng.logistic(size=count) > 1
        settings = {"solver": "liblinear", "l1_ratio": 1, "intercept_scaling": 10, "tol": 1e-5, "random_state": 0}
        models = {"ours": ssqp.ConstrainedClassifier(l1=l1), "peer": LogisticRegression(C=1 / (count * l1), **settings)}
        (ours, _), (peer, _) = race({name: partial(model.fit, X, y) for name, model in models.items()}, 2).values()
        own, other = (
            np.logaddexp(0, (1 - 2 * y) * model.decision_function(X)).mean() + l1 * np.abs(model.coef_).sum()
            for model in models.values()
        )
        lines.append([count, width, np.count_nonzero(models["ours"].coef_), ours, peer / ours, other / own - 1])
    return markdown(
        ["Rows", "Columns", "Not 0", "Our seconds", "Our speed over liblinear's", "Its excess objective"], lines
    )
