"""Leave out each chain's burn-in, and read old draws again only when a cut moves."""

from collections.abc import Hashable, Sequence

import numpy as np

from ..chains.chain import Chain
from ..chains.settings import Cuts
from ..stats.burn_in import burn_in_lengths
from .scored_chains import Scoring

# A chain's record may note that its warm-up was chosen for so many draws. Burn-in is looked for once it has more.
WARMED_UP_NOTE = "warmed_up_for"


def _origin(chain: Chain, draws: int) -> Hashable:
    """Changes when a chain's first draws do."""
    matrix = chain.log_lik or chain.held_out
    return matrix and (matrix.key, matrix.lineage(draws))


class BurnIn:
    """A cut depends on the chain's draws alone, so a streamed result still equals the batch one.

    Scores after the last cut give the later part of the trace that the next cut needs; the part before it is kept here.
    """

    def __init__(self) -> None:
        self._before: dict[str, tuple[Hashable, np.ndarray]] = {}

    def cut_as_before(self, chains: Sequence[Chain], cuts: Cuts) -> list[Chain]:
        kept = []
        for chain in chains:
            origin, early = self._before.get(chain.name, (None, np.empty((0, 0))))
            cut = early.shape[1] if cuts.automatic and origin == _origin(chain, early.shape[1]) else 0
            cut = cuts.burn_in.get(chain.name, cut)
            kept.append(chain.without_burn_in(cut if cut < chain.draws else 0))
        return kept

    def cut_again(self, chains: Sequence[Chain], scoring: Scoring, cuts: Cuts) -> list[Chain] | None:
        """The chains as they should be cut, unless they were scored so already."""
        kept, moved = [entry.chain for entry in scoring.entries], False
        for index, (chain, entry) in enumerate(zip(chains, scoring.entries, strict=True)):
            if not (cuts.automatic and entry.has_trace and entry.is_markov) or chain.name in cuts.burn_in:
                continue
            if chain.record and chain.draws <= chain.record.notes.get(WARMED_UP_NOTE, 0):
                continue
            sums, cut = entry.main_trace.sums, entry.main_trace.burn_in
            if entry.chain.burn_in:
                sums = np.hstack([self._before[chain.name][1], sums])
                (cut,) = burn_in_lengths(sums[None])
            self._before[chain.name] = (_origin(chain, cut), sums[:, :cut].copy())
            if cut != entry.chain.burn_in:
                kept[index], moved = chain.without_burn_in(cut), True
        return kept if moved else None
