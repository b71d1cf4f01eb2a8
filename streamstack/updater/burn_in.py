"""Leave out each chain's burn-in, and read old draws again only when a cut moves."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from ..chains.chain import Chain
from ..chains.settings import Cuts
from ..stats.burn_in import burn_in_lengths
from .ladder import rung_at_most
from .scored_chains import Scoring

# A chain's record may note that its warm-up was chosen for so many draws. Burn-in is looked for once it has more.
WARMED_UP_NOTE = "warmed_up_for"
# Or it may note that its warm-up is stored, and is the first half of however many draws it has.
HALF_IS_WARM_UP_NOTE = "half_is_warm_up"
_FEWEST_TO_COMPARE = 10


def _note(chain: Chain, name: str) -> int:
    return chain.record.notes.get(name, 0) if chain.record else 0


def _half(draws: int) -> int:
    return rung_at_most((draws + 1) // 2)


def _later_half(chain: Chain, cut: int) -> Chain:
    """On rungs, a chain's earlier draws are just those that were scored one doubling ago."""
    earlier = chain.window(0, cut).without_burn_in(_half(cut)) if cut >= _FEWEST_TO_COMPARE else None
    return replace(chain.without_burn_in(cut), earlier=earlier)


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
            is_halved = _note(chain, HALF_IS_WARM_UP_NOTE)
            cut = cuts.burn_in.get(chain.name, _half(chain.draws) if is_halved and cuts.automatic else cut)
            kept.append((_later_half if is_halved else Chain.without_burn_in)(chain, cut if cut < chain.draws else 0))
        return kept

    def cut_again(self, chains: Sequence[Chain], scoring: Scoring, cuts: Cuts) -> list[Chain] | None:
        """The chains as they should be cut, unless they were scored so already."""
        kept, moved = [entry.chain for entry in scoring.entries], False
        for index, (chain, entry) in enumerate(zip(chains, scoring.entries, strict=True)):
            if not (cuts.automatic and entry.has_trace and entry.is_markov) or chain.name in cuts.burn_in:
                continue
            if _note(chain, HALF_IS_WARM_UP_NOTE) or chain.draws <= _note(chain, WARMED_UP_NOTE):
                continue
            sums, cut = entry.main_trace.sums, entry.main_trace.burn_in
            if entry.chain.burn_in:
                sums = np.hstack([self._before[chain.name][1], sums])
                (cut,) = burn_in_lengths(sums[None])
            self._before[chain.name] = (_origin(chain, cut), sums[:, :cut].copy())
            if cut != entry.chain.burn_in:
                kept[index], moved = chain.without_burn_in(cut), True
        return kept if moved else None
