"""Stack chains of stochastic gradient Langevin dynamics (SGLD) for a neural network that tells two digits apart.

python examples/pytorch/mnist_sgld.py mnist-1-vs-2.npz
"""

import argparse
import math

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import streamstack as ss

UNITS, PRIOR_SD, STEP_SIZE, BATCH_SIZE = 40, 0.3, 1e-3, 100


def load(path):
    """Training and test sets of pixels between 0 and 1, with labels of -1 or 1."""
    data = np.load(path)
    return [
        TensorDataset(*(torch.tensor(x).float() for x in (data[f"x_{part}"] / 255, 2.0 * data[f"y_{part}"] - 1)))
        for part in ("train", "test")
    ]


def log_lik(network, batch):
    images, labels = batch
    return nn.functional.logsigmoid(labels * network(images)[:, 0])


def sgld(loader, state):
    """An ordinary training loop, whose steps have noise added. Each weight has a normal prior."""
    size, pixels = loader.dataset.tensors[0].shape
    network = nn.Sequential(nn.Linear(pixels, UNITS), nn.Tanh(), nn.Linear(UNITS, 1))
    for weights in network.parameters():
        nn.init.normal_(weights, std=PRIOR_SD)
    optimizer = torch.optim.SGD(network.parameters(), lr=STEP_SIZE, weight_decay=PRIOR_SD**-2)
    if state:  # an earlier run's checkpoint; this optimizer has no state of its own
        network.load_state_dict(state["network"])
    while True:
        for batch in loader:
            optimizer.zero_grad()
            (-size * log_lik(network, batch).mean()).backward()
            optimizer.step()
            with torch.no_grad():
                for weights in network.parameters():
                    weights += math.sqrt(2 * STEP_SIZE) * torch.randn_like(weights)
        state["network"] = network.state_dict()
        yield network


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--store", default="sgld.zarr")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--max-draws", type=int, default=400)
    parser.add_argument("--max-chains", type=int, default=12)
    arguments = parser.parse_args()
    train, test = load(arguments.data)
    loader = DataLoader(train, BATCH_SIZE, shuffle=True)

    # The test images are only scored, to judge the run afterwards. A list of batches serves as a loader.
    sampler = ss.torch_sampler(lambda state: sgld(loader, state), loader, log_lik, held_out=[test.tensors])
    policy = ss.Policy(max_draws=arguments.max_draws, max_chains=arguments.max_chains)
    result = ss.run(sampler, arguments.store, policy, arguments.seed)
    print(result, end="\n\n")

    scored = result.draws_scored > 0
    of_true_label = np.exp(result.held_out_i[:, scored])  # (image, chain) probabilities
    for name, weights in [("uniform", scored / scored.sum()), ("stacking", result.weights)]:
        mixed = of_true_label @ weights[scored]
        print(f"{name}: accuracy {np.mean(mixed > 0.5):.4f}, held out: {np.log(mixed).mean():.4f} nats an image")


if __name__ == "__main__":
    main()
