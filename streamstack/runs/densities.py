"""Where a model can be evaluated, compare its densities at stored draws with the stored ones."""

from collections.abc import Callable, Sequence

import numpy as np

from streamstack_storage.chain import PARAMETER, StoredChain
from streamstack_storage.store import Store

from ..chains.chain import LOG_DENSITY
from . import agreement
from .reruns import doubt, refusal

# From a draw's parameters to its log-likelihood and its parameters again, the log density among them.
Evaluate = Callable[[dict[str, np.ndarray]], tuple[np.ndarray, dict[str, np.ndarray]]]


def _change_at(chain: StoredChain, draw: int, variables: Sequence[str], evaluate: Evaluate) -> str | None:
    """What differs at one draw. It is "" if nothing does, and None if the draw cannot tell."""
    stored = agreement.stored_draws(chain, slice(draw, draw + 1))
    params = {name.removeprefix(PARAMETER): values[0] for name, values in stored.items()}
    with np.errstate(all="ignore"):
        log_lik, again = evaluate({name: params[name] for name in variables})
        density, twice = again[LOG_DENSITY], evaluate({name: params[name] for name in variables})[1][LOG_DENSITY]
    coarse = any(np.asarray(values).dtype == np.float32 for values in (*stored.values(), *again.values()))
    if not agreement.same_density(density, twice, coarse):  # a minibatch makes the density random
        return None
    if "log_lik" not in stored:
        if LOG_DENSITY not in params:
            return None
        same = agreement.same_density(density, params[LOG_DENSITY], coarse)
        return "" if same else f"the stored draws of {chain.record.name} now have another posterior density"
    if sign := agreement.other_size({"log_lik": log_lik[np.newaxis]}, stored):
        return sign
    if not agreement.same_density(log_lik, stored["log_lik"][0], coarse):
        return f"the stored draws of {chain.record.name} now have another log-likelihood"
    if LOG_DENSITY not in params:
        return None
    same = agreement.same_density(density, params[LOG_DENSITY], coarse)
    return "" if same else f"the stored draws of {chain.record.name} now have another prior density"


def check_densities(
    store: Store, chains: Sequence[StoredChain], shapes: dict[str, tuple[int, ...]], evaluate: Evaluate, restarts: bool
) -> str | None:
    """Raises InputError if a chain is not of the model whose free variables have `shapes`, or returns a warning."""
    for chain in chains:
        for name, shape in shapes.items():
            layout = chain.record.arrays.get(PARAMETER + name)
            if layout is None or layout.shape != shape:
                raise refusal(store, f"{chain.record.name} has no variable {name} of shape {shape}", restarts=restarts)
    unknown = None
    for chain in chains:
        draws = sorted({0, chain.record.draws // 2, chain.record.draws - 1})
        changes = [_change_at(chain, draw, list(shapes), evaluate) for draw in draws]
        # A draw on the very edge of its support has lost digits, so one draw that differs is not enough.
        if 2 * len(signs := list(filter(None, changes))) > len(draws):
            raise refusal(store, signs[0], restarts=restarts)
        unknown = unknown or (chain.record.name if "" not in changes else None)
    return unknown and doubt(store, f"the densities of {unknown} cannot be computed again", restarts=restarts)
