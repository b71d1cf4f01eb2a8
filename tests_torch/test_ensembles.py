import itertools

import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

import streamstack as ss

X, LABELS = torch.linspace(-2, 2, 46).reshape(23, 2), torch.arange(23) % 3


def network():
    return torch.nn.Sequential(torch.nn.Linear(2, 5), torch.nn.BatchNorm1d(5), torch.nn.Linear(5, 3))


def sampler(every):
    def train():
        while True:
            module = torch.nn.Sequential(torch.nn.Linear(2, 5), torch.nn.BatchNorm1d(5), torch.nn.Linear(5, 3))
            module(x)  # moves the batch norm's buffers
            yield module

    def log_lik(module, batch):
        return -cross_entropy(module(batch[0]), batch[1], reduction="none")

    x = X
    return ss.torch_sampler(train, [(X, LABELS)], log_lik, weights_every=every)


def recorded(store, every):
    with store.writer("chain") as chain:
        chain.record(itertools.islice(sampler(every)(np.random.default_rng(0)), 60))
    return ss.stack(store)


def saved_probabilities(path):
    saved, module, total = torch.load(path, weights_only=True), network().eval(), 0
    for weight, state in zip(saved["weights"], saved["state_dicts"], strict=True):
        module.load_state_dict(state)
        total = total + weight * module(X).softmax(-1).detach()
    return total.numpy()


@pytest.mark.parametrize("every", [1, 4])
def test_plain_torch_loads_the_ensemble_of_a_run(store, tmp_path, every):
    options = {"n_workers": 1, "processes": False, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(protocol="tcp", **options) as cluster, Client(cluster) as client:
        result = ss.run(sampler(every), store, ss.Policy(min_chains=2, max_chains=2, max_draws=50), 1, client)
    ss.export(result, tmp_path / "ensemble.pt", draws=20)
    expected = sum(weight * module(X).softmax(-1) for weight, module in ss.torch_modules(result, network(), 20))
    assert saved_probabilities(tmp_path / "ensemble.pt") == pytest.approx(expected.numpy(), abs=1e-6)
    found = result.predict(lambda module, x: module(x).softmax(-1), X, LABELS, draws=20, module=network())
    assert found.probabilities == pytest.approx(expected.numpy(), abs=1e-6)
    ss.export(result.derive(twice=lambda params: 2 * params["weight_norm"]), tmp_path / "derived.pt", draws=20)
    assert saved_probabilities(tmp_path / "derived.pt") == pytest.approx(expected.numpy(), abs=1e-6)
    with pytest.raises(ss.InputError, match="pass module="):
        result.predict(lambda module, x: module(x), X)


def test_an_export_never_leaves_out_the_network_in_silence(store, tmp_path):
    result = recorded(store, 4)
    with pytest.warns(UserWarning, match="holds only weight_norm"):
        ss.export(result, tmp_path / "draws.csv")
    with pytest.raises(ss.InputError, match="pass module="):
        ss.export(result, tmp_path / "ensemble.pt")
    ss.export(result, tmp_path / "ensemble.pt", draws=60, module=network())
    found = result.predict(lambda module, x: module(x).softmax(-1), X, LABELS, draws=60, module=network())
    assert saved_probabilities(tmp_path / "ensemble.pt") == pytest.approx(found.probabilities, abs=1e-6)
    with pytest.raises(ss.InputError, match="the option weights_every"):
        ss.export(recorded(ss.Store(tmp_path / "bare.zarr"), None), tmp_path / "bare.pt")


@pytest.mark.parametrize(
    "form", [lambda logits: logits.softmax(-1), lambda logits: torch.distributions.Categorical(logits=logits)]
)
def test_a_loader_gives_its_rows_in_order_with_their_labels(store, form):
    result, options = recorded(store, 1), {"draws": 60, "module": network()}
    expected = result.predict(lambda module, x: module(x).softmax(-1), X, LABELS, **options)
    loader = DataLoader(TensorDataset(X, LABELS), batch_size=10, shuffle=True, drop_last=True)
    found = result.predict(lambda module, x: form(module(x)), loader, **options)
    assert found.probabilities == pytest.approx(expected.mean, abs=1e-6) and found.observed.tolist() == LABELS.tolist()
    assert found.log_loss == pytest.approx(cross_entropy(torch.tensor(expected.mean).log(), LABELS).item(), abs=1e-6)
    assert found.accuracy == expected.accuracy
    with pytest.raises(ss.InputError, match="leave out observed"):
        result.predict(lambda module, x: form(module(x)), loader, LABELS, **options)


@pytest.mark.parametrize("columns", [(X,), (X, X[:, 0])])
def test_a_loader_serves_a_function_that_gives_no_distribution(store, columns):
    result, options = recorded(store, 1), {"draws": 60, "module": network()}
    found = result.predict(lambda module, x: module(x)[:, 0], DataLoader(TensorDataset(*columns), 8), **options)
    expected = result.predict(lambda module, x: module(x)[:, 0], X, **options)
    assert found.mean == pytest.approx(expected.mean, abs=1e-6) and found.log_density is None


@pytest.mark.parametrize("form", [torch.sigmoid, lambda logits: torch.distributions.Bernoulli(logits=logits)])
def test_a_loader_s_binary_labels_may_be_a_column_of_floats(store, form):
    result, options, labels = recorded(store, 1), {"draws": 60, "module": network()}, LABELS == 0
    expected = result.predict(lambda module, x: module(x)[:, 0].sigmoid(), X, labels, **options)
    loader = DataLoader(TensorDataset(X, labels[:, None].float()), 8)
    found = result.predict(lambda module, x: form(module(x)[:, :1]), loader, **options)
    assert found.log_loss == pytest.approx(expected.log_loss, abs=1e-6) and found.accuracy == expected.accuracy
