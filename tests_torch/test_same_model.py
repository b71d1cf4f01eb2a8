"""A worker has the user's model, and a chain's columns are the same observations at every draw."""

import copy
import itertools
import pickle
import random

import numpy as np
import pyro
import pytest
import torch
from numpy.testing import assert_allclose
from pyro.distributions import Normal
from pyro.infer import NUTS
from scipy import stats
from torch.utils import data

import streamstack as ss
from streamstack.runs.cluster import LocalWorkers, pickled
from streamstack.runs.probes import OtherModelError, Probe
from streamstack.runs.shipment import SentFunction
from streamstack.samplers import private_names

X, Y = torch.tensor(np.random.default_rng(0).normal(size=(2, 24)), dtype=torch.float32)


def line(x, y=None):
    slope = pyro.sample("b", Normal(0.0, 1.0))
    with pyro.plate("unit", len(x)):
        pyro.sample("y", Normal(slope * x, 1), obs=y)


def test_the_default_dtype_and_the_param_store_travel():
    def settings():
        scale = pyro.param("scale", torch.tensor(1.0), constraint=torch.distributions.constraints.positive)
        return torch.ones(1).dtype, scale.item(), scale.unconstrained().item(), pyro.settings.get("validate_infer")

    cluster = LocalWorkers(1)
    try:
        for dtype, scale in [(torch.float64, 5.0), (torch.float32, 2.0)]:
            with pyro.get_param_store().scope(), pyro.validation_enabled(scale > 3):
                torch.set_default_dtype(dtype)
                settings()
                pyro.get_param_store()["scale"] = torch.tensor(scale)
                found = cluster.client.submit(SentFunction(pickled(settings, "it"))).result()
            assert found == (dtype, pytest.approx(scale), pytest.approx(np.log(scale)), scale > 3)
    finally:
        torch.set_default_dtype(torch.float32)
        cluster.close()


def test_a_pyro_module_can_be_sent_and_the_guard_sees_its_params():
    class Shifted(pyro.nn.PyroModule):
        def __init__(self):
            super().__init__()
            self.shift = pyro.nn.PyroParam(torch.tensor(1.0), torch.distributions.constraints.positive)

        def forward(self, x, y=None):
            line(x + self.shift, y)

    with pyro.get_param_store().scope():
        sampler = ss.pyro_sampler(module := Shifted(), X, y=Y, held_out=(X[:3], Y[:3]))
        assert not pickle.loads(pickled(sampler, "it")).remarks
        probe, module.shift = Probe.of(sampler), torch.tensor(2.0)
        with pytest.raises(OtherModelError, match="log-likelihood"):
            probe.check(sampler)


def test_pyro_scores_the_held_out_data_or_refuses():
    for model, held_out in [(line, (2 * X, -Y)), (pyro.poutine.scale(line, 1.0), (2 * X, -Y)), (line, None)]:
        sampler = ss.pyro_sampler(model, X, y=Y, warmup=0, held_out=held_out or {"x": 2 * X, "y": -Y})
        _, params, scores = next(sampler(np.random.default_rng(0)))
        assert_allclose(scores, stats.norm.logpdf(-Y, 2 * X.numpy() * params["b"]), rtol=1e-5)
    with pytest.raises(ss.InputError, match="no values for the site y"):
        ss.pyro_sampler(line, X, y=Y, held_out=(2 * X,))
    with pytest.raises(ss.InputError, match="other values each time"):
        ss.pyro_sampler(lambda: line(X[rows := torch.randperm(24)[:8]], Y[rows]))
    with pytest.raises(ss.InputError, match="site f has other terms each time"):
        ss.pyro_sampler(lambda: pyro.factor("f", Y[torch.randperm(24)] * pyro.sample("b", Normal(0.0, 1.0))))


def test_pyro_s_private_names():
    kernel = NUTS(line, max_tree_depth=3)
    kernel.setup(5, X, Y)
    before = dict(vars(kernel))
    position = kernel.initial_params
    for _ in range(8):
        position = kernel.sample(position)
    changed = {name for name, value in vars(kernel).items() if value is not before[name]}
    assert changed - {"_accept_cnt", "_mean_accept_prob"} <= set(private_names.PYRO_KERNEL_STATE) <= before.keys()
    assert private_names.pyro_potential_energy(kernel).item() == pytest.approx(kernel.potential_fn(position).item())
    assert private_names.max_tree_depth(kernel) == 3
    assert torch.equal(private_names.mask_of(Normal(0.0, 1.0).mask(Y > 0)), Y > 0)
    sites = pyro.poutine.trace(lambda: (pyro.deterministic("own", X), line(X, Y))).get_trace().nodes
    assert [private_names.is_pyro_deterministic(sites[name]) for name in ("own", "y")] == [True, False]


class Shuffler:
    def __init__(self, rows=range(24), batch_size=None):
        self.rows, self.batch_size, self.epoch = rows, batch_size, 0

    def __iter__(self):
        order = np.random.default_rng(self.epoch).permutation(self.rows)
        return iter(order.reshape(-1, self.batch_size).tolist() if self.batch_size else order)


class EpochSampler(Shuffler):
    def set_epoch(self, epoch):
        self.epoch = epoch


class Augmented(data.TensorDataset):
    def __getitem__(self, row):
        return self.tensors[0][row] + np.random.default_rng().normal(), self.tensors[1][row]


def dataset():
    return data.TensorDataset(X.clone(), Y.clone())


def next_epoch(loader):
    (loader.sampler if hasattr(loader.sampler, "epoch") else loader.batch_sampler).epoch += 1


def shuffle_rows(tensors):
    order = torch.randperm(len(tensors[0]))
    for tensor in tensors:
        tensor.copy_(tensor[order])


def outcomes(module, batch):
    return batch[1]


def two_chains(loader, change, scored=None):
    def train():
        while True:
            change(loader)
            yield torch.nn.Identity()

    sampler = ss.torch_sampler(train, scored or loader, outcomes)
    return [draw[0] for seed in (0, 1) for draw in itertools.islice(sampler(np.random.default_rng(seed)), 2)]


@pytest.mark.parametrize(
    ("loader", "change", "rows"),
    [
        (list(zip(X.split(5), Y.split(5), strict=True)), random.shuffle, slice(None)),
        (data.DataLoader(dataset(), 5, sampler=EpochSampler(), drop_last=True), next_epoch, slice(None)),
        (data.DataLoader(dataset(), 5, sampler=EpochSampler(range(3, 20))), next_epoch, slice(3, 20)),
        (data.DataLoader(dataset(), batch_sampler=EpochSampler(batch_size=4)), next_epoch, slice(None)),
        (data.DataLoader(Augmented(X, Y), 5), id, slice(None)),
        (data.DataLoader(dataset(), None, sampler=data.BatchSampler(data.RandomSampler(Y), 5, True)), id, slice(None)),
    ],
)
def test_a_loop_may_shuffle_its_batches_or_set_the_epoch(loader, change, rows):
    assert all(np.array_equal(draw, Y[rows]) for draw in two_chains(loader, change))


@pytest.mark.parametrize(
    ("loader", "change"),
    [
        (data.DataLoader(dataset(), 5, sampler=Shuffler()), next_epoch),
        (data.DataLoader(dataset(), 5), lambda loader: shuffle_rows(loader.dataset.tensors)),
        (
            data.DataLoader(data.Subset(dataset(), [*range(24)]), 5),
            lambda loader: random.shuffle(loader.dataset.indices),
        ),
        ([(X[:9], Y[:9]), (X[9:].clone(), Y[9:].clone())], lambda batches: shuffle_rows(batches[1])),
        ([(X[:9], Y[:9])], lambda batches: batches.__setitem__(0, (X[rows := torch.randperm(24)[:9]], Y[rows]))),
    ],
)
def test_any_other_change_of_order_is_refused_and_the_advice_works(loader, change):
    with pytest.raises(ss.InputError, match=r"another order.*deepcopy"):
        two_chains(loader, change)
    own = copy.deepcopy(loader) if isinstance(loader, list) else data.DataLoader(copy.deepcopy(loader.dataset), 256)
    draws = two_chains(loader, change, own)
    assert all(np.array_equal(draw, draws[0]) for draw in draws)


def test_a_loop_of_the_user_s_own_is_held_to_its_first_order():
    module, batches = torch.nn.Identity(), list(zip(X.split(5), Y.split(5), strict=True))
    for loader in (batches, [(X[:3], Y[:3])], batches):
        ss.torch_log_lik(module, loader, outcomes)
    with pytest.warns(UserWarning, match="in another order"):
        ss.torch_log_lik(module, batches[::-1], outcomes)
    batches.reverse()
    with pytest.raises(ss.InputError, match="another order"):
        ss.torch_log_lik(module, batches, outcomes)
