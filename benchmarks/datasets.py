"""Public data sets, in raw units. docs/datasets.md says where each can be had."""

import importlib.util
import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
import scipy.optimize

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("SSQP_DATA", ROOT.parent / "shared" / "data"))


@cache
def table(name):
    """Features and target of a real table, in raw units."""
    path = DATA / "tables"
    if name == "kdd":
        frame = pd.read_parquet(path / "kdd04_bio_train.parquet").drop(columns=["EXAMPLE_ID", "BLOCK_ID"])
        target = frame.pop("target").astype(float).to_numpy()
        return np.ascontiguousarray(frame.to_numpy(float)), target
    if name == "adult":
        frame = pd.read_csv(path / "adult.data", header=None, skipinitialspace=True)
        target = (frame.pop(14) == ">50K").to_numpy(float)
        return np.ascontiguousarray(
            pd.get_dummies(frame, columns=[1, 5, 6, 7, 8, 9]).drop(columns=[3, 13]).to_numpy(float)
        ), target
    file, options, features, target = {
        "gas": ("gas_turbine.csv", {"delimiter": ",", "skiprows": 1}, slice(0, 9), -1),
        "california": ("california_housing.csv", {"delimiter": ",", "skiprows": 1}, slice(0, -1), -1),
        "casp": ("casp_protein.txt", {}, slice(0, -1), -1),
        "power": ("power_plant.txt", {}, slice(0, -1), -1),
        "naval": ("naval.txt", {}, slice(0, -2), -2),
        "year": ("msd_1176x90_raw.csv", {"delimiter": ","}, slice(1, None), 0),
    }[name]
    values = np.loadtxt(path / file, **options)
    return np.ascontiguousarray(values[:, features]), values[:, target].copy()


def maros_meszaros(name, as_bounds=False):
    """Keyword arguments of `minimize` for one of these QPs. Its last rows are the variables' bounds."""
    data = scipy.io.loadmat(DATA / "qp" / f"{name}.mat")
    P, A = data["P"].astype(float), data["A"].astype(float).tocsr()
    q, r, lower, upper = (data[key].astype(float).ravel() for key in "qrlu")
    lower[lower <= -9e19], upper[upper >= 9e19] = -np.inf, np.inf
    size, problem = len(q), {"fun": lambda x: 0.5 * x @ (P @ x) + q @ x + r[0], "jac": lambda x: P @ x + q}
    if not as_bounds:
        return problem | {"x0": np.zeros(size), "constraints": scipy.optimize.LinearConstraint(A, lower, upper)}
    return problem | {
        "x0": np.clip(np.zeros(size), lower[-size:], upper[-size:]),
        "hess": lambda x: P,
        "bounds": scipy.optimize.Bounds(lower[-size:], upper[-size:]),
        "constraints": scipy.optimize.LinearConstraint(A[:-size], lower[:-size], upper[:-size]),
    }


def maros_meszaros_optima():
    """The published optimum where there is one, and otherwise Clarabel's."""
    optima = pd.read_csv(DATA / "qp" / "optima.csv", index_col="name")
    return optima["f_published"].fillna(optima["f_clarabel"]).to_dict()


def example(path):
    """One of the examples, as a module."""
    spec = importlib.util.spec_from_file_location(Path(path).stem, ROOT / "examples" / path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def stream(name):
    """Features and target of a real stream, in time order, cleaned with pandas."""
    path = DATA / "streams"
    if name == "air":
        frame = pd.read_csv(path / "AirQualityUCI.csv", sep=";", decimal=",", na_values=["-200", "-200,0"])
        columns = [column for column in frame if column.startswith("PT08")] + ["T", "RH", "AH", "CO(GT)"]
    elif name == "beijing":
        frame, columns = pd.read_csv(path / "beijing_pm25.csv"), ["DEWP", "TEMP", "PRES", "Iws", "Is", "Ir", "pm2.5"]
    elif name == "vic_electricity":
        frame = _hourly_load(pd.read_csv(path / "vic_electricity.csv"))
        columns = list(frame)
    else:
        file = {"elec2": "elec2.csv", "ETTh1": "ETTh1.csv", "debutanizer": "debutanizer.txt"}[name]
        frame = pd.read_csv(path / file, sep=r"\s+" if name == "debutanizer" else ",")
        columns = [column for column in frame if column != "date" or name == "elec2"]
    values = frame[columns].dropna().to_numpy(float)
    return np.ascontiguousarray(values[:, :-1]), values[:, -1].copy()


def _hourly_load(raw):
    """Two years of hours, with heating, cooling, days off and three daily harmonics."""
    hours = raw.iloc[: 2 * 2 * 365 * 24 : 2]
    angle = 2 * np.pi * np.arange(len(hours)) / 24
    features = {
        "heating": np.maximum(18 - hours.Temperature, 0),
        "cooling": np.maximum(hours.Temperature - 18, 0),
        "day_off": hours.Holiday | (pd.to_datetime(hours.Date).dt.dayofweek >= 5),
    }
    for harmonic in (1, 2, 3):
        features[f"sin{harmonic}"] = np.sin(harmonic * angle)
        features[f"cos{harmonic}"] = np.cos(harmonic * angle)
    return pd.DataFrame(features).assign(demand=hours.Demand)
