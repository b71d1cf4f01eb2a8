"""The real CmdStan. `make test-stan` runs these."""

import json
import os
import signal
import subprocess
import time

import numpy as np
import psutil
import pytest
from scipy import stats

import streamstack as ss
from streamstack.samplers.stan_output import Output
from streamstack_storage.store import files_of
from support import start, states, streamstack, strict_json, total_draws, wait_until

Y = np.random.default_rng(0).normal(3, 2, 30)
DATA = {"N": len(Y), "y": Y.tolist()}
MATRIX = {"y": [[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]]}


def saved(path, values):
    path.write_text(json.dumps(values))
    return path


def executable(models, name):
    return models / (name + ".exe" * (os.name == "nt"))


def fit(models, name, data, output, *method):
    command = [
        executable(models, name),
        *method,
        "data",
        f"file={data}",
        "random",
        "seed=7",
        "output",
        f"file={output}",
    ]
    subprocess.run(command, check=True, capture_output=True)
    return output


@pytest.mark.parametrize(("metric", "segment"), [("diag_e", 50), ("dense_e", 3), ("unit_e", 50)])
def test_continued_chains_have_the_exact_posterior_and_leave_one_out_score(models, store, metric, segment):
    sampler = ss.stan_sampler(models / "normal.stan", DATA, metric=metric, segment=segment)
    result = ss.run(sampler, store, ss.Policy(min_chains=2, min_draws=8 * segment + 200), seed=1, workers=1)
    count, mu = len(Y), result.summary()["mu"]
    rests = [np.delete(Y, left_out) for left_out in range(count)]
    scales = [rest.std(ddof=1) * np.sqrt(1 + 1 / len(rest)) for rest in rests]
    exact = stats.t.logpdf(Y, count - 2, np.mean(rests, axis=1), scales).sum()
    assert result.decision.converged and result.lpd_loo == pytest.approx(exact, abs=0.6)
    assert mu["mean"] == pytest.approx(Y.mean(), abs=4 * mu["mcse"])
    assert mu["sd"] == pytest.approx(stats.t.std(count - 1, scale=Y.std(ddof=1) / np.sqrt(count)), rel=0.2)
    expected = stats.norm.logpdf(Y, store.read("chain-0", "mu")[:, None], store.read("chain-0", "sigma")[:, None])
    np.testing.assert_allclose(store.read("chain-0"), expected, rtol=1e-12)


def test_a_chain_warms_up_once_and_keeps_its_step_size(models, store, tmp_path, monkeypatch):
    outputs, read = [], Output.__init__
    monkeypatch.setattr(Output, "__init__", lambda self, lines: (outputs.append(self), read(self, lines))[1])
    sampler = ss.stan_sampler(models / "normal.stan", DATA, segment=20)
    for length in (30, 75, 100):
        assert ss.run_chain(sampler, store, 3, seed=5, max_draws=length) == "out_of_draws"
    step_sizes = [one.arrays()["stepsize__"] for one in outputs if one.arrays()["stepsize__"][0] > 1e-100]
    assert [len(sizes) for sizes in step_sizes] == [1] + [20] * 5 and len(set(np.concatenate(step_sizes))) == 1
    ss.run_chain(sampler, whole := ss.Store(tmp_path / "whole.zarr"), 3, seed=5, max_draws=100)
    assert np.array_equal(store.read("chain-3"), whole.read("chain-3"))


def test_every_kind_of_parameter_is_continued_and_a_second_program_scores_it(models, store):
    # Steps so short that the chain stays near its last draw, but could not come back there from a random start.
    options = {"log_lik_program": models / "shapes_log_lik.stan", "segment": 2, "max_treedepth": 1, "warmup": 3000}
    first = {"mu": MATRIX["y"], "w": [0.2, 0.3, 0.5], "pair": (10, [20, 30]), "z": 40 + 50j}
    sampler = ss.stan_sampler(models / "shapes.stan", MATRIX, init=lambda _: first, **options)
    for index in range(2):
        ss.run_chain(sampler, store, index, seed=1, max_draws=60)
    mu = store.read("chain-0", "mu")
    np.testing.assert_allclose(store.read("chain-0"), stats.norm.logpdf(MATRIX["y"], mu, 0.1).reshape(60, 6))
    for name, mean in {"pair:1": 10, "pair:2.2": 30, "z.real": 40, "z.imag": 50}.items():
        assert abs(store.read("chain-0", name) - mean).max() < 6
    assert len({*store.read("chain-0", "used_shift"), *store.read("chain-1", "used_shift")}) == 1
    summary = ss.stack(store).summary()
    assert summary["mu[2,3]"]["mean"] == pytest.approx(6, abs=0.3) and "noise" not in summary
    with pytest.raises(ss.InputError, match="would repeat those random numbers"):
        ss.stan_sampler(models / "shapes.stan", MATRIX, log_lik="noise", **options)


def test_other_data_and_mistakes_are_named(models, store, tmp_path):
    ss.run_chain(ss.stan_sampler(models / "normal.stan", DATA), store, 0, max_draws=50)
    other = ss.stan_sampler(models / "normal.stan", {**DATA, "y": Y + 0.01})
    for index in (0, 1):
        with pytest.raises(ss.InputError, match="the data or the model has changed"):
            ss.run_chain(other, store, index, max_draws=100)
    with pytest.raises(ss.InputError, match="variable name=N"):
        ss.stan_sampler(models / "normal.stan", {"y": Y})
    with pytest.raises(ss.InputError, match=r"no variable log_lik.*log_lik_program"):
        ss.stan_sampler(models / "shapes.stan", MATRIX)
    (tmp_path / "wrong.stan").write_text("parameters { real mu }")
    with pytest.raises(ss.InputError, match=r"(?s)cannot be compiled.*Syntax error"):
        ss.stan_sampler(tmp_path / "wrong.stan")
    assert store.chains() == ["chain-0"]


def test_jobs_that_are_signalled_end_with_the_draws_of_an_unbroken_run(models, store, tmp_path):
    options = ["--stan", models / "normal.stan", "--data", saved(tmp_path / "data.json", DATA), "--seed", 2, "--json"]
    options += ["--min-chains", 3, "--min-draws", 1500, "--jobs", 2, "--unfinished-status", 99]
    for number in (signal.SIGTERM, signal.SIGKILL):
        before = total_draws(store)
        with start("run", "--store", store.path, *options) as job:
            wait_until(lambda least=before + 300: total_draws(store) > least)
            for process in (family := [psutil.Process(job.pid), *psutil.Process(job.pid).children(recursive=True)]):
                subprocess.run(["kill", f"-{number:d}", str(process.pid)], capture_output=True)
            job.communicate(timeout=120)
        assert job.returncode == (99 if number == signal.SIGTERM else -number)
        assert not psutil.wait_procs(family, 30)[1] or all(p.status() == "zombie" for p in family if p.is_running())
    runs = [streamstack("run", "--store", path, *options)[0] for path in (store.path, tmp_path / "whole.zarr")]
    broken, whole = (strict_json(out.splitlines()[-1]) for out in runs)
    assert broken["decision"]["converged"] and broken["lpd_loo"] == pytest.approx(whole["lpd_loo"], abs=1e-9)
    for name in store.chains():
        assert np.array_equal(store.read(name), ss.Store(tmp_path / "whole.zarr").read(name))


def test_a_finished_fit_gets_its_log_likelihood_though_its_simplex_is_rounded(models, tmp_path):
    data, program = saved(tmp_path / "data.json", MATRIX), models / "shapes_log_lik.stan"
    whole = fit(models, "shapes", data, tmp_path / "a.csv", "sample", "num_samples=300", "save_warmup=1").read_text()
    (tmp_path / "b.csv").write_text(whole[:-9000])  # it was killed
    (copy, _) = ss.stan_log_lik(tmp_path / "*.csv", program, data, tmp_path / "with")
    rows = np.loadtxt([line for line in whole.splitlines() if line[0] != "#"][1001:], delimiter=",")
    mu = rows[:, 7:13].reshape(-1, 3, 2).transpose(0, 2, 1)
    expected = ss.stack(stats.norm.logpdf(MATRIX["y"], mu, 0.1).reshape(1, 300, 6))
    np.testing.assert_allclose(ss.stack(copy).elpd_i, expected.elpd_i, rtol=1e-9)
    out, _ = streamstack("stack", tmp_path / "*.csv", "--log-lik-program", program, "--data", data, "--json")
    assert [200 < chain["draws"] <= 300 for chain in strict_json(out)["chains"]] == [True, True]
    with pytest.raises(ss.InputError, match="replace the fit's own files"):
        ss.stan_log_lik(tmp_path / "a.csv", program, data, tmp_path)
    with pytest.raises(ss.InputError, match="same order"):
        ss.stan_log_lik(tmp_path / "a.csv", models / "normal.stan", DATA, tmp_path / "other")


def endless(models, tmp_path, *sample):
    data = saved(tmp_path / "data.json", DATA)
    return [executable(models, "normal"), "sample", "num_samples=2000000000", *sample, "data", f"file={data}"]


def test_an_approximation_is_corrected_only_by_a_log_density_that_allows_it(models, tmp_path):
    y = Y[:12]
    data = saved(tmp_path / "data.json", {"N": len(y), "y": y.tolist()})
    limit = np.sqrt(len(y) * y.var() / stats.chi2.ppf(0.33, len(y) - 1))  # sigma exceeds it with probability 0.33

    def laplace(jacobian):
        mode = fit(models, "normal", data, tmp_path / "mode.csv", "optimize", jacobian)
        return fit(models, "normal", data, tmp_path / "laplace.csv", "laplace", jacobian, f"mode={mode}", "draws=8000")

    assert ss.stack(laplace("jacobian=1")).expectation(lambda p: p["sigma"] > limit) == pytest.approx(0.33, abs=0.04)
    with pytest.raises(ss.InputError, match="jacobian=false cannot be corrected"):
        ss.stack(laplace("jacobian=0"))
    result = ss.stack(fit(models, "normal", data, tmp_path / "paths.csv", "pathfinder", "calculate_lp=0"))
    assert result.draws.tolist() == [4000] and "calculate_lp=true" in " ".join(result.warnings)


def test_a_fast_program_is_held_back(models, store, tmp_path):
    command = [*endless(models, tmp_path), "random", "seed={seed}", "output", "file={output}"]
    out, _ = streamstack("run", "--store", store.path, "--json", "--", *command)
    assert strict_json(out.splitlines()[-1])["decision"]["converged"] and set(states(store).values()) == {"stopped"}
    assert total_draws(store) < 200_000


@pytest.mark.parametrize(
    ("sample", "output", "named"), [(["num_chains=2"], "{output}", "_1.csv"), ([], "o.csv", "o.csv")]
)
def test_a_program_that_writes_elsewhere_is_stopped_and_named(
    models, store, tmp_path, sample, output, named, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    command = [*endless(models, tmp_path, *sample), "output", f"file={output}"]
    _, err = streamstack("run", "--store", store.path, "--min-chains", 2, "--", *command, status=2)
    assert f"{named} and not to {{output}}" in err


def test_watch_ends_while_stan_runs_and_says_so(models, store, tmp_path):
    commands = [[*endless(models, tmp_path), "id=" + n, "output", f"file={tmp_path}/{n}.csv"] for n in "12"]
    running = [subprocess.Popen(command, stdout=subprocess.DEVNULL) for command in commands]
    try:
        wait_until(lambda: len(list(tmp_path.glob("*.csv"))) == 2)
        time.sleep(0.1)
        result = ss.watch(tmp_path / "*.csv", store=store)
    finally:
        for process in running:
            process.kill()
            process.wait()
    assert result.decision.converged and "stop it yourself now" in result.warnings[0]
    assert {chain.record.state for chain in files_of(store).snapshot()} == {"unfinished"}
