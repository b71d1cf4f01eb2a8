"""Compare a sampler's new draws with stored ones: draw by draw, and as samples."""

from collections.abc import Sequence

import numpy as np

from streamstack_storage.chain import PARAMETER, POINTWISE, StoredChain
from streamstack_storage.draws import DIAGNOSTICS, Arrays

from ..chains.chain import LOG_DENSITY, SPOT_CHECK
from .protocol import Sampler

_DENSITIES = (*POINTWISE, PARAMETER + LOG_DENSITY, PARAMETER + SPOT_CHECK)
_SUMS, _MOST_SUMS = "log_lik sums", 4096
_NOUNS = {"log_lik": "log-likelihood", _SUMS: "log-likelihood", "held_out": "held-out log-likelihood"}
_MOST_VALUES = 2_000_000
_SAMPLE_DRAWS = 200
_MOST_CHAINS = 16


def length(draws: Arrays) -> int:
    return len(next(iter(draws.values()), ()))


def draws_that_fit(chain: StoredChain) -> int:
    """How many of a chain's draws a comparison holds in memory."""
    return max(1, _MOST_VALUES // sum(layout.size for layout in chain.record.arrays.values()))


def stored_draws(chain: StoredChain, draws: slice) -> Arrays:
    arrays = {name: chain.array(name) for name in chain.record.arrays}
    return {name: array.values(draws) for name, array in arrays.items() if array}


def sample_draws(chains: Sequence[StoredChain], last: bool = False) -> list[Arrays]:
    """The first or the last draws of some chains, for `lie_apart`."""
    longest = sorted(chains, key=lambda chain: -min(chain.record.draws, _SAMPLE_DRAWS))[:_MOST_CHAINS]
    counts = [min(_SAMPLE_DRAWS, draws_that_fit(chain), chain.record.draws) for chain in longest]
    firsts = [(chain.record.draws - count) * last for chain, count in zip(longest, counts, strict=True)]
    return [stored_draws(c, slice(first, first + n)) for c, first, n in zip(longest, firsts, counts, strict=True)]


def other_size(new: Arrays, old: Arrays) -> str | None:
    """In words, how the number of observations has changed, if it has."""
    for name, noun in zip(POINTWISE, ("observations", "held-out observations"), strict=True):
        if name in new and name in old and new[name].shape[-1] != old[name].shape[-1]:
            return f"it has {new[name].shape[-1]} {noun}, and the stored chains have {old[name].shape[-1]}"
    return None


def same_density(new: np.ndarray, old: np.ndarray, coarse: bool) -> bool:
    """Up to rounding, which is `coarse` in single precision."""
    return np.shape(new) == np.shape(old) and np.allclose(new, old, *((1e-4, 1e-3) if coarse else (1e-8, 1e-6)), True)


def condensed(densities: Arrays, sampler: Sampler) -> Arrays:
    """What a checkpoint keeps. If no log-likelihood is stored, a whole one could be most of the store."""
    if sampler.stores_log_lik is not False or "log_lik" not in densities:
        return densities
    rest = dict(densities)
    terms = rest.pop("log_lik")
    return {_SUMS: np.bincount(np.arange(len(terms)) % _MOST_SUMS, terms).astype(terms.dtype), **rest}


def other_densities(new: Arrays, old: Arrays, where: str) -> str | None:
    """In words, how a model's densities at one point have changed, if they have."""
    if sign := other_size(*({name: values.reshape(1, -1) for name, values in one.items()} for one in (new, old))):
        return sign
    coarse = any(values.dtype == np.float32 for values in (*new.values(), *old.values()))
    for name in (*POINTWISE, *new, *old):
        if (name in new) != (name in old) or (name in new and not same_density(new[name], old[name], coarse)):
            return f"{where} now has another {_NOUNS.get(name, 'prior density')}"
    return None


def _equal(new: np.ndarray, old: np.ndarray) -> bool:
    """Up to rounding, which differs between processors."""
    count = min(len(new), len(old))
    tolerance = 1e-4 if np.float32 in (new.dtype, old.dtype) else 1e-9
    return new.shape[1:] == old.shape[1:] and np.allclose(new[:count], old[:count], tolerance, tolerance, True)


def repeats(new: Arrays, old: Arrays) -> bool:
    """Whether the draws are the same, as far as both go and in the variables that both have."""
    shared = (new.keys() & old.keys()) - DIAGNOSTICS
    return bool(shared) and all(_equal(new[name], old[name]) for name in shared)


def densities_alone_differ(new: Arrays, old: Arrays) -> bool:
    """The first draws have the same continuous parameters, and yet another likelihood or posterior density."""
    new, old = ({name: values[:1] for name, values in draws.items()} for draws in (new, old))
    params = {name: values for name, values in new.items() if name in old and name not in (*_DENSITIES, *DIAGNOSTICS)}
    continuous = any(values.dtype.kind == "f" and (values % 1).any() for values in params.values())
    return continuous and repeats(params, old) and not repeats(new, old)


def lie_apart(new: Sequence[Arrays], old: Sequence[Arrays]) -> bool:
    """Whether every new chain is unlike any old one, in its densities or in its parameters.

    Two chains' distance is the largest difference between their means, in standard deviations within a chain. A new
    chain is apart if its nearest old chain is over one of those away, and over three times as far as old chains usually
    are from their nearest. One new chain may have found a new mode, so all must be apart.
    """
    if min(len(new), len(old)) < 2:
        return False
    shared = [
        name
        for name, values in old[0].items()
        if values.dtype.kind != "c" and all(name in c and c[name].shape[1:] == values.shape[1:] for c in (*old, *new))
    ]
    # Shifted data move the parameters alone. Where labels switch, only the densities tell anything.
    densities = [name for name in shared if name in _DENSITIES]
    params = [name for name in shared if name not in (*_DENSITIES, *DIAGNOSTICS)]
    return any(_are_apart(new, old, names) for names in (densities, params) if names)


def _are_apart(new: Sequence[Arrays], old: Sequence[Arrays], names: list[str]) -> bool:
    tables = [np.column_stack([chain[name].reshape(length(chain), -1) for name in names]) for chain in (*old, *new)]
    count = min(map(len, tables))
    with np.errstate(all="ignore"):
        means = np.array([table[:count].mean(axis=0) for table in tables])
        spread = np.median([table.std(axis=0) for table in tables[: len(old)]], axis=0)
        scaled = means / (spread + 1e-6 * (1 + abs(means[0])))
    scaled = scaled[:, np.isfinite(scaled).all(axis=0)]
    distances = np.array([abs(scaled[: len(old)] - row).max(axis=1, initial=0) for row in scaled])
    np.fill_diagonal(distances, np.inf)
    nearest = distances.min(axis=1)
    return bool(nearest[len(old) :].min() > max(1, 3 * np.quantile(nearest[: len(old)], 0.75)))
