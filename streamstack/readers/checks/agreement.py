"""Make sure that a column is the same observation in every chain, by its name and by the data that sources carry."""

from dataclasses import replace

import numpy as np

from ...chains.chain import Chain
from ...chains.choices import Role
from ...chains.matrices import Groups, Summed
from ...errors import InputError
from .. import hints
from ..views import NAMES_OF

OBSERVED = "observed_data"


def aligned(chains: list[Chain], stream: str) -> list[Chain]:
    """Match observations by name, where chains have names for them."""
    attribute = NAMES_OF[stream]
    first = next((chain for chain in chains if chain.draws and getattr(chain, attribute)), None)
    if first is None:
        return chains
    # Matrices' labels that are the same in another order are matched. Others may only tell the chains apart.
    are_matrices = not any(chain.variables(Role.OBSERVATION) for chain in chains) and stream == "log_lik"
    if are_matrices and len({frozenset(chain.observation_names or ()) for chain in chains}) > 1:
        return [replace(chain, observation_names=None) for chain in chains]
    reference, matched = getattr(first, attribute), []
    for chain in chains:
        names = chain.draws and getattr(chain, attribute)
        # Chains with more or fewer observations are refused when they are stacked.
        if names and len(names) == len(reference) and names != reference and list(names) != list(reference):
            position = {name: index for index, name in enumerate(reference)}
            odd = next((name for name in names if name not in position), None)
            if odd or len(set(names)) < len(names):
                cause = f"has the observation {odd}, which {first.name} lacks" if odd else "names an observation twice"
                raise InputError(f"{chain.name} {cause}; were both fitted to the same data?")
            order = Groups(np.array([position[name] for name in names]), np.arange(len(names)))
            chain = replace(chain, **{stream: Summed(getattr(chain, stream), order), attribute: reference})
        matched.append(chain)
    return matched


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-6, atol=0, equal_nan=True)


def _matched(chain: Chain, first: Chain) -> Chain:
    names, wanted = chain.observation_names or (), first.observation_names or ()
    shared = [name for name, data in chain.observed.items() if name in first.observed and data.dtype.kind in "fiub"]
    for name in [name for name in shared if name in first.variables(Role.OBSERVATION)] or shared:
        own, theirs = (np.asarray(one.observed[name], np.float64).ravel() for one in (chain, first))
        is_permuted = _same(np.sort(own), np.sort(theirs))
        if _same(own, theirs) or (is_permuted and names != wanted):  # their coordinates will match them
            continue
        fact = f"{OBSERVED} shows that the fits have {'another order' if is_permuted else 'other values'} of {name}"
        advice = "their columns are the same observations as they stand", hints.option("roles", {OBSERVED: "ignore"})
        if not is_permuted or not len(names) == len(wanted) == len(own) == len(np.unique(own)):
            remedy = "Fit both to the same data, or give the observations coordinates, by which they are matched"
            raise InputError(hints.doubt(f"{chain.name} and {first.name}: {fact}. {remedy}", *advice))
        renamed = [wanted[at] for at in np.argsort(theirs)[np.argsort(np.argsort(own))]]
        remark = hints.doubt(f"{fact}, so their observations are matched by its values", *advice)
        return replace(chain, observation_names=renamed, remarks=(*chain.remarks, remark))
    return chain


def matched_by_data(chains: list[Chain]) -> list[Chain]:
    first = next((chain for chain in chains if chain.observed), None)
    return [_matched(one, first) if first and one.observed is not first.observed else one for one in chains]
