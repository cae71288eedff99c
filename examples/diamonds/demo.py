"""Prices 53,940 diamonds with and without constraints. The table is ggplot2's, as shipped by plotnine."""

import json
import subprocess
import sys
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pandas as pd

import ssqp_stream as ssqp

HERE = Path(__file__).parent
GRADES = {
    "cut": ["Fair", "Good", "Very Good", "Premium", "Ideal"],
    "color": list("JIHGFED"),
    "clarity": ["I1", "SI2", "SI1", "VS2", "VS1", "VVS2", "VVS1", "IF"],
}

stones = pd.read_csv(distribution("plotnine").locate_file("plotnine/data/diamonds.csv"))
table = pd.DataFrame({"carat": stones["carat"], "carat_squared": stones["carat"] ** 2})
for column, levels in GRADES.items():
    rank = stones[column].map(levels.index).to_numpy()
    table[column] = list(1.0 * (rank[:, None] >= np.arange(1, len(levels))))
features = np.column_stack([np.vstack(table[column]) for column in table])
(HERE / "data").mkdir(exist_ok=True)
table.assign(price=stones["price"]).to_parquet(HERE / "data/diamonds.parquet")
table[~stones.duplicated(["carat", *GRADES])].to_parquet(HERE / "data/catalogue.parquet")

print("$ ssqp run examples/diamonds/job.toml", flush=True)
model = HERE / "data/model.json"
subprocess.run([sys.executable, "-m", "ssqp_stream", "run", HERE / "job.toml", "--output", model], check=True)

saved = ssqp.Result(json.loads(model.read_text()))
free = ssqp.ConstrainedRegressor().partial_fit(features, stones["price"])
report = {}
for name, weights, intercept in (
    ("unconstrained", free.coef_, free.intercept_),
    ("constrained", saved.x, saved.intercept),
):
    prices = features @ weights + intercept
    report[name] = {
        "stones priced below $0": f"{(prices < 0).sum():,}",
        "lowest price": f"${prices.min():,.0f}",
        "cheapest step up in grade": f"${weights[2:].min():,.0f}",
        "root mean squared error": f"${np.sqrt(np.mean((prices - stones['price']) ** 2)):,.0f}",
    }
print("\nWhat the constraints changed:\n", pd.DataFrame(report), sep="\n")
