import collections

import numpy as np
import pytest
import torch

import streamstack as ss
from checkpoint_samplers import SAMPLERS, Y
from samplers.continuing import assert_cuts_change_nothing, change
from streamstack.runs.packing import Packed, Unpacker

ONE_OTHER = Y + 0.1 * (np.arange(len(Y)) == 7)
BATCHES = [(torch.linspace(-1, 1, 5)[:, None], torch.ones(5))]


@pytest.mark.parametrize("options", [{}, {"full_mass": True}])
def test_pyro_goes_on_exactly_and_a_change_shows(options):
    make = SAMPLERS["pyro"]
    last = assert_cuts_change_nothing(make(warmup=50, **options), 65, (2, 25, 47, 50, 55))
    assert change(make(), last) is None
    assert "log-likelihood" in change(make(ONE_OTHER), last) and "prior" in change(make(scale=3.0), last)


def test_a_training_loop_goes_on_exactly():
    sampler = SAMPLERS["torch"](warmup=3, thin=2, weights_every=3)
    between_draws = assert_cuts_change_nothing(sampler, 20, (1, 3, 4, 7, 8, 12))
    assert "log-likelihood" in change(SAMPLERS["torch"](ONE_OTHER), between_draws)


def test_a_loop_that_yields_first_or_yields_none_and_a_module_with_a_plain_attribute():
    def train(state):
        epoch = state.get("epoch", 0)
        network = torch.nn.Linear(1, 1)
        optimizer = torch.optim.Adam(network.parameters())
        schedule = torch.optim.lr_scheduler.MultiStepLR(optimizer, [3, 6])
        parts = {"network": network, "optimizer": optimizer, "schedule": schedule}
        for name, part in parts.items() if state else ():
            part.load_state_dict(state[name])
        while True:
            network.shift = epoch / 10
            state.update({name: part.state_dict() for name, part in parts.items()}, epoch=epoch)
            yield network if epoch > 2 else None
            (network(torch.randn(4, 1)) ** 2).sum().backward()
            optimizer.step(), schedule.step(), optimizer.zero_grad()
            epoch += 1

    sampler = ss.torch_sampler(train, BATCHES, lambda network, batch: -((network(batch[0]) - network.shift) ** 2))
    assert change(sampler, assert_cuts_change_nothing(sampler, 10, (2, 4, 7))) is None


def test_tensors_come_back_as_they_were():
    weights = torch.randn(3, 4)
    tensors = [weights.T, weights[::2, 1], weights.bfloat16(), torch.tensor(2), torch.ones(0), torch.ones(1).expand(3)]
    state = {"tensors": [*tensors, torch.ones(2, requires_grad=True)], "dict": collections.OrderedDict(w=weights)}
    packed = Packed(state)
    back = Unpacker(packed.payload()).state(packed.trees[0])
    for new, old in zip(back["tensors"], state["tensors"], strict=True):
        assert torch.equal(new, old) and (new.dtype, new.requires_grad) == (old.dtype, old.requires_grad)
    assert back["tensors"][0].stride() == (1, 4) and Packed({"a": weights, "b": weights.detach()}).size == 48
    with pytest.raises(ss.InputError, match=r"state\['network'\] cannot be saved.*Linear"):
        Packed({"state": {"network": torch.nn.Linear(1, 1)}})


def test_a_loop_that_cannot_repeat_itself_is_extended_and_other_data_are_refused(store, tmp_path):
    from distributed import Client, LocalCluster

    def run(draws, y=Y):
        sampler = SAMPLERS["torch"](y, warmup=0, jitter=1e-2, after_epoch=lambda: log.write_text(log.read_text() + "."))
        log.write_text("")
        policy = ss.Policy(min_draws=draws, max_draws=draws, max_chains=1)
        return ss.run(sampler, store, policy, 1, client)

    log = tmp_path / "epochs"
    options = {"n_workers": 1, "processes": False, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(protocol="tcp", **options) as cluster, Client(cluster) as client:
        run(30)
        result = run(40)
        assert len(store.read("chain-0")) == 40 and len(log.read_text()) == 10 + 1  # the check takes one epoch
        assert not [warning for warning in result.warnings if "told" in warning or "repeat" in warning]
        with pytest.raises(ss.InputError, match="checkpoint of chain-0 now has another log-likelihood"):
            run(50, ONE_OTHER)
