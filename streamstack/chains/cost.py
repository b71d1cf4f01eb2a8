"""The work that chains have cost, in their sampler's own unit."""

from collections import Counter
from collections.abc import Sequence

from .chain import Chain

# In a chain's notes: a dict from the unit to the work so far. A bundle's holds the mean of its members.
COST_NOTE = "cost"


def cost_of(chains: Sequence[Chain]) -> dict[str, int]:
    """Empty if a chain has drawn without counting, since a part would pass for the whole."""
    total = Counter[str]()
    for chain in chains:
        own = chain.record and chain.record.notes.get(COST_NOTE)
        if own:
            total.update(own)
        elif chain.draws + chain.discarded:
            return {}
    return {unit: round(amount) for unit, amount in total.items()}
