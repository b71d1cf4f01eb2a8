"""torch_sampler with store_log_lik=False."""

import itertools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn
from torch.utils import data

import streamstack as ss

X = torch.tensor(np.random.default_rng(0).standard_normal((300, 3)), dtype=torch.float32)
DATASET = data.TensorDataset(X, X[:, 0].sign())
LOADER = data.DataLoader(DATASET, 32, shuffle=True, drop_last=True)


def train():
    network = nn.Sequential(nn.Linear(3, 5), nn.BatchNorm1d(5), nn.Dropout(), nn.Linear(5, 1))
    while True:
        network(X[:50] + torch.randn(3))  # moves the batch norm
        network[0].weight.data.normal_()
        network.temperature = 1 + torch.rand(())
        yield network


def log_lik(module, batch):
    return nn.functional.logsigmoid(module(batch[0].mul_(2)) * batch[1][:, None])


def recorded(sampler, store):
    for seed in (0, 1):
        with store.writer(f"chain-{seed}") as chain:
            chain.record(itertools.islice(sampler(np.random.default_rng(seed)), 30))
    return store


@pytest.mark.parametrize(
    "loader", [LOADER, data.DataLoader(DATASET, 50, sampler=data.SubsetRandomSampler(range(299, 0, -2)))]
)
def test_the_scores_are_those_of_the_stored_log_likelihood(loader, store, tmp_path):
    rows = []
    options = {"subsample": 40, "min_draws": 20, "criterion": "loo"}

    def counted(module, batch):
        rows.append(len(batch[0]))
        return log_lik(module, batch)

    sampler = ss.torch_sampler(train, loader, counted, store_log_lik=False)
    recorded(sampler, store)
    assert sum(rows) == 2 * 30 * 16
    found = ss.stack(store, log_lik=sampler.on_demand(), **options)
    expected = ss.stack(recorded(ss.torch_sampler(train, loader, log_lik), ss.Store(tmp_path / "whole")), **options)
    assert_allclose(found.subsample.elpd_i, expected.subsample.elpd_i, 1e-4, 1e-5)


def test_what_the_weights_do_not_hold_is_noticed(store):
    sampler = ss.torch_sampler(train, LOADER, lambda net, b: log_lik(net, b) / net.temperature, store_log_lik=False)
    with pytest.raises(ss.InputError, match="not among the stored parameters"):
        ss.stack(recorded(sampler, store), log_lik=sampler.on_demand())


@pytest.mark.parametrize(
    ("loader", "function", "options", "message"),
    [
        (LOADER, lambda net, b: log_lik(net, (b[0] - b[0].mean(0), b[1])), {}, "depends on the observations beside"),
        (LOADER, lambda net, b: log_lik(net, (b[0] + torch.randn_like(b[0]), b[1])), {}, "It is random"),
        (LOADER, lambda net, b: (b[0] * net(b[0])).ravel(), {}, "one value of log_lik for each row"),
        (list(LOADER), log_lik, {}, "TensorDataset"),
        (LOADER, log_lik, {"weights_every": 5}, "every draw's weights"),
    ],
)
def test_refusals(loader, function, options, message):
    with pytest.raises(ss.InputError, match=message):
        ss.torch_sampler(train, loader, function, store_log_lik=False, **options).on_demand()
