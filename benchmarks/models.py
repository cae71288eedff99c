"""Tariffs, curves and fair classifiers, against glum, pyGAM and fairlearn."""

from functools import cache, partial

import numpy as np
import pandas as pd
from sklearn.metrics import mean_tweedie_deviance

import ssqp_stream as ssqp
from benchmarks.datasets import DATA
from benchmarks.harness import markdown, race, timed

RISING = {"BonusMalus": "increasing", "Density": "increasing", "VehPower": "increasing", "VehAge": "decreasing"}
CATEGORIES = ["Area", "VehBrand", "VehGas", "Region"]
ADULT = "age workclass fnlwgt education years marital occupation relationship race sex gain loss hours country income"


@cache
def motor():
    """freMTPL2, with the caps that its usual analyses apply."""
    frame = pd.read_parquet(DATA / "tables" / "freMTPL2freq.parquet")
    amounts = pd.read_parquet(DATA / "tables" / "freMTPL2sev.parquet").groupby("IDpol")["ClaimAmount"].sum()
    frame["Amount"] = frame["IDpol"].astype(int).map(amounts.rename(int)).fillna(0).clip(upper=1e5)
    caps = {"ClaimNb": 4, "Exposure": 1, "VehAge": 20, "BonusMalus": 150}
    frame = frame.assign(**{name: frame[name].astype(float).clip(upper=cap) for name, cap in caps.items()})
    return frame.astype(dict.fromkeys(CATEGORIES, "category")).assign(Density=np.log(frame["Density"].astype(float)))


def banded(frame):
    """Ordered bands of each rating factor, as a tariff has."""
    bands = {name: pd.qcut(frame[name].astype(float), 12, duplicates="drop") for name in (*RISING, "DrivAge")}
    return frame[CATEGORIES].assign(
        **{name: own.cat.rename_categories(range(len(own.cat.categories))) for name, own in bands.items()}
    )


def _glum_monotone(X, family):
    """The same model. Its variables are the intercept and each level but the first."""
    from glum import GeneralizedLinearRegressor

    sizes, rows = {name: len(X[name].cat.categories) - 1 for name in X}, []
    firsts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
    for name, shape in RISING.items():
        steps = np.zeros((sizes[name], sum(sizes.values())))
        steps[:, firsts[name] : firsts[name] + sizes[name]] = np.eye(sizes[name]) - np.eye(sizes[name], k=-1)
        rows.append(steps * (-1 if shape == "increasing" else 1))
    matrix = np.vstack(rows)
    return GeneralizedLinearRegressor(
        family=family, alpha=0, drop_first=True, A_ineq=matrix, b_ineq=np.zeros(len(matrix))
    )


def _glum_by_steps(X, family):
    """What an expert would do instead: a column for each step between bands, whose coefficients need only bounds."""
    from glum import GeneralizedLinearRegressor

    steps = {
        f"{name}>={k}": (X[name].cat.codes >= k) * 1.0 for name in RISING for k in range(1, len(X[name].cat.categories))
    }
    table = pd.concat([pd.DataFrame(steps), X.drop(columns=list(RISING))], axis=1)
    signs = [RISING[name.partition(">")[0]] for name in steps]
    signs = np.array(signs + [""] * sum(len(table[name].cat.categories) - 1 for name in table.columns[len(steps) :]))
    ends = np.where(signs == "increasing", 0.0, -np.inf), np.where(signs == "decreasing", 0.0, np.inf)
    return table, GeneralizedLinearRegressor(
        family=family, alpha=0, drop_first=True, lower_bounds=ends[0], upper_bounds=ends[1]
    )


def tariff(folder):
    from glum import TweedieDistribution

    frame, lines = motor(), []
    X, weights, shapes = banded(frame), frame["Exposure"].to_numpy(), [ssqp.Shape(*own) for own in RISING.items()]
    for loss, target, power in (("poisson", "ClaimNb", 1), ("tweedie", "Amount", 1.5)):
        y, family = frame[target].to_numpy() / weights, TweedieDistribution(power)
        fits = {
            "ours": (X, ssqp.ConstrainedRegressor(shapes, loss=loss)),
            "glum, steps with bounds": _glum_by_steps(X, family),
        }
        times = race(
            {name: partial(model.fit, table, y, sample_weight=weights) for name, (table, model) in fits.items()}
        )
        fits["glum, inequalities"] = X, _glum_monotone(X, family)
        times["glum, inequalities"] = timed(partial(fits["glum, inequalities"][1].fit, X, y, sample_weight=weights))
        for name, (table, model) in fits.items():
            deviance = mean_tweedie_deviance(y, model.predict(table), sample_weight=weights, power=power)
            lines.append([loss, name, times[name][0], times["ours"][0] / times[name][0], f"{deviance:.7g}"])
    return markdown(["Loss", "Fit", "Seconds", "Our time over this", "Deviance"], lines)


def california(rows, seed):
    """Training rows, and up to 5,000 others."""
    frame = pd.read_csv(DATA / "tables" / "california_housing.csv").sample(frac=1, random_state=seed)
    return frame[:rows], frame[rows : rows + 5000]


def fitted_curve(train):
    model = ssqp.ConstrainedRegressor([ssqp.Shape("MedInc", ["increasing", "concave"])], splines={"MedInc": 12})
    return model.fit(train[["MedInc"]], train["MedHouseVal"])


def curve(folder, seeds=20):
    from pygam import LinearGAM, s

    lines = []
    for rows in (300, 20_000):
        found = []
        for seed in range(seeds if rows < 1000 else seeds // 4):
            train, test = california(rows, seed)
            X, y = train[["MedInc"]].to_numpy(), train["MedHouseVal"].to_numpy()
            peer = partial(LinearGAM, s(0, constraints=["monotonic_inc", "concave"]))
            fits = [timed(partial(fitted_curve, train)), timed(partial(peer().fit, X, y))]
            fits.append(timed(partial(peer().gridsearch, X, y, progress=False)))
            found.append(
                [[np.mean((own.predict(test[["MedInc"]]) - test["MedHouseVal"]) ** 2), took] for took, own in fits]
            )
        errors, seconds = np.moveaxis(np.array(found), 2, 0)
        for k, name in enumerate(("ours", "pyGAM", "pyGAM, tuned by its grid search")):
            wins = "" if k == 0 else f"{(errors[:, 0] <= errors[:, k]).sum()} of {len(errors)}"
            lines.append([rows, name, f"{errors[:, k].mean():.4f}", wins, np.median(seconds[:, k])])
    return markdown(["Rows", "Fit", "Held-out squared error", "Splits where ours is no worse", "Seconds"], lines)


@cache
def adult():
    """The training and the test table, each with its labels."""
    tables = []
    for name, skipped in (("adult.data", 0), ("adult.test", 1)):
        frame = pd.read_csv(
            DATA / "tables" / name, names=ADULT.split(), skiprows=skipped, skipinitialspace=True, na_values="?"
        )
        tables.append((frame.drop(columns=["fnlwgt", "income"]), frame["income"].str.startswith(">").to_numpy()))
    return tables


def gap(predicted, groups):
    return float(np.ptp(pd.Series(predicted * 1.0).groupby(groups.to_numpy()).mean()))


def fairness(folder):
    from fairlearn.reductions import DemographicParity, ExponentiatedGradient
    from sklearn.linear_model import LogisticRegression

    (X, y), (later, truth) = adult()
    coded = pd.get_dummies(pd.concat([X, later]), drop_first=True, dummy_na=True).astype(float)
    coded = ((coded - coded.mean()) / coded.std().replace(0, 1)).to_numpy()
    parity = ssqp.Parity("sex", 0.015, measure="rate")
    entrants = {"ours": partial(ssqp.ConstrainedClassifier([parity], missing_level=True, l2=1e-5).fit, X, y)}
    for solver in ("lbfgs", "newton-cholesky"):

        def fit(solver=solver):
            peer = ExponentiatedGradient(LogisticRegression(solver=solver, max_iter=1000), DemographicParity())
            return peer.fit(coded[: len(y)], y, sensitive_features=X["sex"])

        entrants[f"fairlearn, {solver}"] = fit
    times, lines = race(entrants, 2), []
    for name, (seconds, model) in times.items():
        # fairlearn's classifier is random, so it is judged by its expected predictions.
        chances = model.predict(later) * 1.0 if name == "ours" else model._pmf_predict(coded[len(y) :])[:, 1]
        accuracy = np.mean(np.where(truth, chances, 1 - chances))
        lines.append(
            [name, f"{accuracy:.4f}", f"{gap(chances, later['sex']):.4f}", seconds, seconds / times["ours"][0]]
        )
    return markdown(["Fit", "Test accuracy", "Test gap in rates", "Seconds", "Over our time"], lines)
