"""A stack as a weighted ensemble of networks. samplers/torch_weights.py stores those of PyTorch chains."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..chains.chain import LOG_DENSITY, Chain
from ..errors import InputError, require
from .derived import Derived
from .mixture import Mixture

# For each draw, which piece of the weights it holds, and of how many.
PIECE = "weights_piece__"
# All that a PyTorch chain always stores of its weights.
NORM = "weight_norm"
# In a PyTorch chain's notes: the shape of each tensor, which its pieces do not show.
SHAPES_NOTE = "tensor_shapes"

Shapes = Mapping[str, Sequence[int]]


def tensors_of(module: Any) -> dict[str, Any]:
    """Buffers count too, since a batch norm's predictions depend on them."""
    return {name: one for name, one in module.state_dict().items() if hasattr(one, "is_floating_point")}


def _sets(chain: Chain) -> tuple[np.ndarray, int]:
    """The first draw of each whole set of weights, and the number of draws that a set is spread over."""
    if PIECE not in chain.params:
        return np.arange(chain.draws), 1
    pieces, every = chain.params[PIECE].read().T
    starts = np.flatnonzero(pieces == every - 1) - (every[0] - 1)
    if not (starts >= 0).any():
        raise InputError(f"{chain.name} is too short to hold a whole set of weights; lower weights_every, or run on")
    return starts[starts >= 0], int(every[0])


def shapes_of(module: Any) -> Shapes:
    if not hasattr(module, "state_dict"):
        raise InputError(f"module must be a torch.nn.Module, not {type(module).__name__}")
    return {name: list(tensor.shape) for name, tensor in tensors_of(module).items()}


def _is_of_torch(chain: Chain) -> bool:
    return NORM in chain.params and not chain.params[NORM].shape and LOG_DENSITY not in chain.params


def _sampled(chain: Chain) -> list[str]:
    return [name for name, values in chain.params.items() if not isinstance(values.source, Derived)]


def hides_network(chain: Chain) -> bool:
    """Whether it is a PyTorch chain whose weights are not among its plain parameters."""
    return _is_of_torch(chain) and all(name == NORM or name.endswith("__") for name in _sampled(chain))


def stored_shapes(mixture: Mixture, names: Sequence[str] | None) -> Shapes:
    """Those of the named arrays, or of all that make up a network."""
    chain = mixture.components[0].chain
    if not hides_network(chain):
        shared, others = mixture.shared_parameters(names)
        if others:
            raise InputError(f"the chains do not all hold {others[0]} alike; name the parameters that you want")
        of_network = set(_sampled(chain)) - {NORM} if _is_of_torch(chain) and not names else shared
        return {name: chain.params[name].shape for name in shared if name in of_network}
    if PIECE not in chain.params:
        raise InputError(f"{chain.name} holds only {NORM}, and no network; give torch_sampler the option weights_every")
    shapes = chain.record and chain.record.notes.get(SHAPES_NOTE)
    if not shapes:
        raise InputError(f"{chain.name} does not say which shapes its thinned weights have; pass module=Network()")
    if unknown := [name for name in names or () if name not in shapes]:
        raise InputError(f"the network has no tensor {unknown[0]!r}; it has {list(shapes)}")
    return {name: shapes[name] for name in names or shapes}


def _arrays(chain: Chain, shapes: Shapes, start: int, every: int) -> dict[str, np.ndarray]:
    found, suffix = {}, "__" if every > 1 else ""
    for name, shape in shapes.items():
        stored, size = chain.params.get(name + suffix), math.prod(shape)
        if stored is None or stored.shape != ((math.ceil(size / every),) if suffix else tuple(shape)):
            raise InputError(
                f"{chain.name} holds no weights that fit the module's {name}; pass the kind of module that was "
                "sampled, and give torch_sampler the option weights_every"
            )
        found[name] = stored.read(slice(start, start + every)).ravel()[:size].reshape(shape)
    return found


def member_arrays(
    mixture: Mixture, shapes: Shapes, draws: int, seed: Any
) -> Iterator[tuple[float, dict[str, np.ndarray]]]:
    """Each member's weight in the ensemble, and its arrays."""
    for part, picks in zip(mixture.components, mixture.picks(draws, seed)[0], strict=True):
        if len(picks):
            starts, every = _sets(part.chain)
            chosen, counts = np.unique(starts[picks * len(starts) // part.chain.draws], return_counts=True)
            for start, count in zip(chosen.tolist(), counts.tolist(), strict=True):
                yield count / draws, _arrays(part.chain, shapes, start, every)


def members(mixture: Mixture, module: Any, draws: int, seed: Any) -> Iterator[tuple[float, Any]]:
    """Each member's weight, and a copy of the module that holds it."""
    torch = require("torch", "torch")
    for weight, arrays in member_arrays(mixture, shapes_of(module), draws, seed):
        loaded = copy.deepcopy(module).eval().requires_grad_(False)
        for name, tensor in tensors_of(loaded).items():
            tensor.copy_(torch.tensor(arrays[name]))
        yield weight, loaded
