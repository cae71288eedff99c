"""Text, hashing, interactions, maps and categories that grow, on the estimators and in jobs."""

import json
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from sklearn.datasets import dump_svmlight_file
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import Ridge
from sklearn.utils import murmurhash3_32

import ssqp_stream as ssqp
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.terms import TEXT, Words
from ssqp_stream.features.vocabulary import HashedColumns
from tests.sparse_problems import counts, messages
from tests.support import command, job, write_job


@given(st.lists(st.text(min_size=1, max_size=30), min_size=1, max_size=5), st.integers(1, 25))
def test_the_hash_is_murmur3(names, bits):
    names = [f"m[{name}]" for name in names]
    found = HashedColumns([], [], Cells(), bits).places(pa.array(["skipped", *names], TEXT)[1:], 0, False)
    assert found.tolist() == [murmurhash3_32(name, positive=True) % 2**bits for name in names]


@given(
    st.lists(st.none() | st.text("abcdefghijZ09 _-.,'\néÄж中", max_size=40), min_size=1, max_size=6),
    st.sampled_from(["t", "a long name"]),
)
def test_words_and_pairs_are_scikit_learns(texts, column):
    terms = Words(column).terms({column: pa.array(texts, pa.string())}, Cells())
    analyse = CountVectorizer(token_pattern=r"[^\W_]+", ngram_range=(1, 2)).build_analyzer()
    found = np.split(np.array(terms.names.to_pylist()), np.cumsum(terms.counts)[:-1])
    assert [sorted(row) for row in found] == [
        sorted(f"{column}={term}" for term in analyse(text or "")) for text in texts
    ]


def ridge(design, y, l2):
    return Ridge(l2 * len(y), solver="sparse_cg", tol=1e-12).fit(design, y).predict(design)


@pytest.mark.parametrize("bits", [None, 12, 9])
def test_a_fit_of_text_is_ridge_regression_on_its_counts(bits):
    frame = messages(500)
    design = (counter := CountVectorizer(ngram_range=(1, 2))).fit_transform(frame.text).astype(float)
    if bits:
        places = [murmurhash3_32(f"text={term}", positive=True) % 2**bits for term in counter.get_feature_names_out()]
        design = design @ sp.eye_array(2**bits, format="csr")[places]
    model = ssqp.ConstrainedRegressor(text=["text"], hash=bits, l2=1e-2).fit(frame[["text"]], frame.y)
    np.testing.assert_allclose(model.predict(frame), ridge(design, frame.y, 1e-2), atol=1e-5)
    assert model.predict([{"text": "" if bits else "never seen"}, {"text": None}]) == pytest.approx(model.intercept_)


def test_interactions_are_products_of_levels_and_numbers():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.choice(list("pqr"), 400), "b": rng.integers(0, 4, 400), "x": rng.normal(size=400)})
    y = np.where((frame.a == "p") & (frame.b == 2), 3.0, 0.0) + frame.x * (frame.a == "q")
    model = ssqp.ConstrainedRegressor(categorical=["b"], interactions=[["a", "b"], ["x", "a"]]).fit(frame, y)
    np.testing.assert_allclose(model.predict(frame), y, atol=1e-6)
    named = dict(zip(model.coef_names_, model.coef_, strict=True))
    assert named["x*a=q"] - named["x*a=p"] == pytest.approx(1)
    assert "a=p*b=2" in named


@pytest.mark.parametrize("verb", ["fit", "partial_fit"])
@pytest.mark.parametrize("bits", [None, 18])
def test_a_constraint_can_name_a_word_or_a_level_seen_or_not(verb, bits):
    frame, probe = (
        messages(3000),
        pd.DataFrame({"text": ["", "Zebra!", "w1", "", ""], "city": list("AAAFG"), "size": 1e6}),
    )
    limits = [
        ssqp.CoefficientBounds({"text=ZEBRA": 2, "city=f": 1}, {"text=w1": -1}),
        ssqp.PredictionBound(probe[:1], 3, 3),
    ]
    model = getattr(ssqp.ConstrainedClassifier(limits, text=["text"], hash=bits, l2=1e-3), verb)(
        frame.drop(columns="y"), frame.y
    )
    model = pickle.loads(pickle.dumps(model))
    scores = model.decision_function(probe)
    np.testing.assert_allclose([*scores[:3], scores[3] - scores[4]], [3, 5, 2, 1], atol=1e-7)
    assert model.result_.largest["text=ZEBRA"] == model.result_.coefficients["text=zebra"] == 2


def shops(count, levels, seed=0):
    """Each level first appears in its turn."""
    rng = np.random.default_rng(seed)
    shop, x = (rng.random(count) * np.linspace(1, levels, count)).astype(int), rng.normal(size=count)
    return pd.DataFrame(
        {"shop": [f"S{k}" for k in shop], "x": x, "y": np.cos(shop) + 2 * x + 0.1 * rng.normal(size=count)}
    )


def least_squares_fit(frame):
    design = pd.get_dummies(frame.drop(columns="y")).to_numpy(float)
    return design @ np.linalg.lstsq(design, frame.y)[0]


def streamed(frame, size, *constraints, **parameters):
    model = ssqp.ConstrainedRegressor(list(constraints), categorical=["shop"], **parameters)
    for start in range(0, len(frame), size):
        model.partial_fit(frame[start : start + size].drop(columns="y"), frame.y[start : start + size])
    return model


@pytest.mark.parametrize("levels", [8, 100])
def test_levels_that_appear_in_mid_stream_are_fitted_exactly(levels):
    frame = shops(3000, levels)
    model = streamed(frame, 150)
    assert model.result_.method == "newton"
    np.testing.assert_allclose(model.predict(frame), least_squares_fit(frame), atol=1e-6)
    assert model.predict([{"shop": "new", "x": 0}]) == pytest.approx(model.intercept_)


@pytest.mark.parametrize(
    "parameters", [{"loss": "huber"}, {"solver": {"method": "skip"}}, {"solver": {"method": "ssqp"}}, {"memory": 2000}]
)
def test_each_method_takes_new_levels(parameters):
    frame = shops(6000, 10)
    assert streamed(frame, 200, **parameters).score(frame, frame.y) > 0.99


def test_constraints_on_a_category_cover_its_later_levels():
    frame = shops(2000, 9)[["x", "shop", "y"]]
    model = streamed(
        frame, 100, ssqp.Ordered(["shop"]), ssqp.CoefficientBounds(upper={"shop": 0.01}), lambda x: x[0] - 1.5
    )
    effects = model.predict(pd.DataFrame({"shop": [f"S{k}" for k in range(9)], "x": 0})) - model.intercept_
    assert (np.diff(effects).min() > -1e-9, effects.max() < 0.01 + 1e-9, model.coef_[0]) == (
        True,
        True,
        pytest.approx(1.5),
    )


@pytest.mark.slow
def test_a_category_may_outgrow_the_hessian():
    frame = shops(60_000, 4000)
    model = streamed(frame, 6000, ssqp.CoefficientBounds(upper={"x": 1.9}))
    assert (model.result_.method, model.result_.rows["used"], model.result_.coefficients["x"]) == ("skip", 60_000, 1.9)
    assert model.score(frame, frame.y) > 0.95


def test_listed_levels_are_the_only_ones():
    frame = shops(600, 4)
    model = streamed(frame, 600, levels={"shop": ["S0", "S1"]})
    assert model.result_.rows["rejected"] == (~frame.shop.isin(["S0", "S1"])).sum()
    with pytest.raises(ssqp.InputError, match="row 0 of X, 'shop' has a level that the model does not know"):
        model.predict([{"shop": "S3", "x": 0}])


@pytest.mark.parametrize(
    "form",
    [
        pa.Table.from_pandas,
        lambda f: f.to_dict("records"),
        lambda f: f.to_dict("list"),
        lambda f: f.astype({"shop": "category"}),
        lambda f: f[::-1][::-1].convert_dtypes(),
    ],
)
def test_a_table_may_come_in_any_form(form):
    frame = shops(300, 5)
    model = ssqp.ConstrainedRegressor(categorical=[0]).fit(form(frame.drop(columns="y")), frame.y)
    np.testing.assert_allclose(model.predict(form(frame)), least_squares_fit(frame), atol=1e-6)


@pytest.mark.parametrize("levels", [300, 2600])
def test_a_solve_of_a_large_category_gives_its_group_means_even_from_disk(tmp_path, levels):
    (frame := shops(15_000, levels).drop(columns="x")).to_csv(path := tmp_path / "data.csv", index=False)
    tables = job(path, model={"features": ["shop"]}, run={"workers": 2, "engine": "local", "worker_memory": 0})
    result, means = ssqp.solve(tables), frame.groupby("shop").y.transform("mean")
    assert (result.status, result.objective) == (
        "optimal",
        pytest.approx(0.5 * np.mean((frame.y - means) ** 2), rel=1e-9),
    )


def write_maps(path, X, y):
    maps = [
        {f"k{j}": value for j, value in zip(row.indices.tolist(), row.data.tolist(), strict=True)} for row in X.tocsr()
    ]
    if path.suffix == ".jsonl":
        path.write_text("".join(json.dumps({"label": a, "features": b}) + "\n" for a, b in zip(y, maps, strict=True)))
    elif path.suffix == ".parquet":
        pq.write_table(pa.table({"label": y, "features": pa.array(maps, pa.map_(pa.string(), pa.float64()))}), path)
    else:
        dump_svmlight_file(X, y, str(path), comment="made for a test", query_id=np.arange(len(y)))


@pytest.mark.parametrize(
    ("name", "width"), [("a.svm", 2500), ("a.txt", 30), ("a.jsonl", 2500), ("a.jsonl", 30), ("a.parquet", 2500)]
)
def test_libsvm_files_and_maps_give_the_matrixs_fit(tmp_path, name, width):
    X, y = counts("squared", 2500, width)
    X = sp.csr_matrix((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), X.shape)
    write_maps(path := tmp_path / name, X, y)
    tables, exact = job(path, target="label", model={"l2": 1e-2}), ssqp.ConstrainedRegressor(l2=1e-2).fit(X, y).result_
    assert ssqp.solve(tables).objective == pytest.approx(exact.objective, rel=1e-9)
    assert ssqp.run(tables).rows == {"used": 2500, "rejected": 0}


def test_a_bad_row_costs_only_itself(tmp_path):
    (path := tmp_path / "a.svm").write_bytes(
        b"1 1:1 2:2\r\n\r\n" * 20 + b"0\n1 1:x\n1 oops\nx 1:1\n1 2:1e999 # far\n-1\t3:1"
    )
    result = ssqp.run(job(path, target="label", model={"loss": "logistic"}))
    assert result.rows == {"used": 22, "rejected": 4}
    assert "a.svm, line 43: the row is not a label and index:value pairs" in " ".join(result.rejections["first"])


def test_a_row_of_too_many_terms_is_rejected_with_the_limit():
    frame = pd.DataFrame({"a": ["x y", " ".join(map(str, range(300)))], "b": ["z", " ".join(map(str, range(300)))]})
    with pytest.raises(ssqp.InputError, match=r"row 1 of X, 'a\*b' gives the row over 65,536 non-zeros"):
        ssqp.ConstrainedRegressor(text=["a", "b"], interactions=[["a", "b"]]).fit(frame, [0, 1])


@pytest.mark.parametrize(
    ("model", "constraint", "message"),
    [
        ({"hash": 26}, [], "hash"),
        ({"text": ["txet"]}, [], "Did you mean 'text'"),
        ({"text": ["y"]}, [], "cannot name the target"),
        ({"text": ["city"], "categorical": ["city"]}, [], "both as text and as a category"),
        ({"interactions": [["city"]]}, [], "interactions"),
        ({"text": ["text"]}, [{"kind": "bounds", "lower": {"text=a b c": 0}}], "one word, or two in a row"),
        (
            {"text": ["text"], "categorical": ["city"], "hash": 12},
            [{"kind": "bounds", "lower": {"city": 0}}],
            "shares its hashed",
        ),
    ],
)
def test_mistakes_are_named(tmp_path, model, constraint, message):
    messages(50).to_csv(path := tmp_path / "data.csv", index=False)
    with pytest.raises(ssqp.InputError, match=message):
        ssqp.run(job(path, *constraint, model=model))


@pytest.mark.parametrize("hashed", [{}, {"hash": 16}])
@pytest.mark.slow
def test_the_commands_check_fit_show_and_predict(tmp_path, hashed):
    messages(3000).to_csv(tmp_path / "data.csv", index=False)
    (rows := messages(30, seed=1)).to_csv(tmp_path / "rows.csv", index=False)
    limits = {"kind": "prediction", "rows": "rows.csv", "upper": -1}, {"kind": "bounds", "lower": {"text=[red]": 0.5}}
    model = {"loss": "logistic", "text": ["text"], "categorical": ["city"], "interactions": [["city", "size"]]} | hashed
    write_job(tmp_path / "job.toml", job("data.csv", *limits, model=model))
    assert "3,000 are usable" in command("check", "job.toml", cwd=tmp_path).stdout
    done = command("run", "job.toml", "-o", "model.json", "--plot", "run.png", cwd=tmp_path)
    assert ("text=[red]" in done.stdout, "text=w" in done.stdout, len(done.stdout) < 5000) == (True,) * 3, done.stderr
    predictions = np.array(command("predict", "model.json", "rows.csv", cwd=tmp_path).stdout.split()[1:], float)
    assert (len(predictions), predictions.max()) == (len(rows), pytest.approx(1 / (1 + np.e)))


def test_scipys_bound_of_one_number_covers_every_word_and_not_the_intercept():
    frame = messages(600)
    model = ssqp.ConstrainedRegressor([optimize.Bounds(0, np.inf)], text=["text"]).partial_fit(
        frame[["text"]], frame.y - 9
    )
    assert (model.coef_.min(), model.intercept_ < -8) == (0, True)
