from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamstack as ss
from streamstack.cli.main import main
from support import bimodal, cauchy, fill, strict_json

R = dict(np.load(Path(__file__).parents[1] / "reference" / "models.npz"))
A, B, C = R["log_lik"].astype(np.float64)[:, None]


def frame(log_lik, labels, variable="log_lik"):
    return pd.DataFrame(log_lik[0], columns=[f"{variable}[{label}]" for label in labels])


def test_the_table_equals_r_s_for_results_files_and_stores(store, tmp_path):
    np.save(tmp_path / "b.npy", B)
    table = ss.compare_models({"a": ss.stack(A), "b": tmp_path / "b.npy", "c": fill(store, C)})
    assert list(table) == ["abc"[at] for at in np.argsort(-R["lpd_loo"])]
    for column, tolerance in {"lpd_loo": 1e-8, "difference": 1e-8, "se": 1e-8, "weight": 1e-3}.items():
        assert [table[name][column] for name in "abc"] == pytest.approx(R[column], abs=tolerance)


def test_a_model_with_several_modes_is_scored_by_its_stack():
    mu, log_lik = bimodal()
    table = ss.compare_models({"one": cauchy(mu[:2]), "both": log_lik})
    assert table["both"]["lpd_loo"] == pytest.approx(ss.stack(log_lik).lpd_loo) and table["one"]["difference"] < -20
    assert "both" in table.notes[-1] and "several modes" in table.notes[-1]


def test_observations_are_matched_by_their_names():
    labels, order = np.array([f"s{at}" for at in range(40)]), np.random.default_rng(0).permutation(40)
    table = ss.compare_models({"a": frame(A, labels), "b": frame(B[..., order], labels[order])})
    assert dict(table) == {name: pytest.approx(row) for name, row in ss.compare_models({"a": A, "b": B}).items()}
    with pytest.raises(ss.InputError, match=r"b has the observation log_lik\[other\], which a lacks"):
        ss.compare_models({"a": frame(A, labels), "b": frame(B, [*labels[1:], "other"])})


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (lambda: B[..., 1:], "b has 39 observations but a has 40"),
        (lambda: ss.stack(B, groups=np.arange(40) // 2), "different groups"),
        (lambda: ss.stack(B, observation_weights=np.arange(40)), "different observation_weights"),
        (lambda: ss.stack(B, subsample=20), "different subsamples"),
        (lambda: "nowhere.csv", "b: nowhere.csv does not exist"),
    ],
)
def test_models_of_different_observations_are_refused(other, words):
    with pytest.raises(ss.InputError, match=words):
        ss.compare_models({"a": A, "b": other()})


def test_models_that_lack_different_observations_are_refused():
    first, second = (np.where(np.arange(40) == at, np.nan, one) for at, one in ((3, A), (4, B)))
    with pytest.raises(ss.InputError, match="lack different observations"):
        ss.compare_models({"a": first, "b": second})


def test_the_command_takes_named_and_plain_paths(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", A), np.save("x=1.npy", B)
    assert main(["compare-models", "first=a.npy", "x=1.npy", "--json"]) == 0
    models = strict_json(capsys.readouterr().out)["models"]
    assert [models[name]["lpd_loo"] for name in ("first", "x=1.npy")] == pytest.approx(R["lpd_loo"][:2])
    assert main(["compare-models", "a.npy"]) == 2 and "two or more" in capsys.readouterr().err
