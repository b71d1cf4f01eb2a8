"""Whether the parameters' estimates can be trusted: the sampler's own diagnostics, then R-hat and ESS."""

import math
import weakref
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..chains.labels import element_name, element_position
from ..chains.parameters import Values
from ..errors import InputError
from ..stats import convergence
from ..stats.matching import trade_places
from ..text.plain import listed
from ..updater.contributions import idle_chains
from ..updater.record import Stack
from ..updater.scored_chain import ScoredChain
from .across_modes import numbered
from .components import (
    HIGH_RHAT,
    LOW_ESS,
    NOTABLE_WEIGHT,
    Component,
    by_mode,
    components_of,
    rhat_rule,
    superchains_of,
)
from .errors_of_estimates import rhat_and_ess
from .mixture import Mixture
from .places import shown_modes, telling_elements, twins_of

_MOST_ELEMENTS = 500
_MOST_VALUES_READ = 1 << 26
_FEWEST_DRAWS_READ = 100
# Ranking takes about this many arrays of the draws' size. Whatever the memory, a small parameter is taken whole.
_COPIES, _SMALL = 10, 32
_DRAWS_SORTED = 1000
_LOW_BFMI = 0.3
_MOST_UNCONFIRMED_WEIGHT = 0.1
_RELABEL = (
    "Match the components with result.relabel([...]) (--relabel), naming every parameter that has a value for each."
)
DIVERGENCE_REMEDY = "Raise target_accept (adapt_delta in Stan), or reparameterize the model, as by non-centring."


@dataclass(frozen=True)
class Doubt:
    # A clause for the verdict, and the sentences of a warning, if it deserves one.
    clause: str
    warning: str | None
    # More draws would mend it.
    passing: bool = False


@dataclass(frozen=True)
class Trust:
    doubts: list[Doubt]
    # How many elements were checked, of how many.
    checked: int = 0
    elements: int = 0
    least_ess: float = np.inf

    @property
    def sample_note(self) -> str:
        if self.checked == self.elements:
            return ""
        return f" A random sample of {self.checked} of the parameters' {self.elements:,} elements was checked."


# The verdict and the warnings ask about the same stack.
_CHECKED: "weakref.WeakKeyDictionary[Stack, dict[object, Trust]]" = weakref.WeakKeyDictionary()


def near_the_stack(stack: Stack) -> list[ScoredChain]:
    """All chains but copies and those that lie far below every mode with weight, whether they are scored or not."""
    modes = [mode for mode, weight in zip(stack.modes, stack.mode_weights, strict=True) if weight >= NOTABLE_WEIGHT]
    weighted = {index for mode in modes for index in mode} or set(stack.scoring.scored)
    leaders = [stack.entries[max(mode, key=lambda index: stack.weights[index])].main_trace for mode in modes]
    lowest = min((trace.level - 10 * trace.total.std() for trace in leaders), default=-np.inf)
    return [
        entry
        for index, entry in enumerate(stack.entries)
        if not entry.repeats and (index in weighted or (entry.has_trace and entry.main_trace.level >= lowest))
    ]


def sampler_doubts(stack: Stack) -> Iterator[Doubt]:
    """A chain that has no weight or was stopped counts too, unless it is hopeless: its trouble is the posterior's."""
    entries = near_the_stack(stack)
    if diverged := [entry for entry in entries if entry.report.divergences]:
        count, draws = sum(e.report.divergences or 0 for e in diverged), sum(e.chain.draws for e in entries)
        clause = f"{count} of {draws} draws ended in a divergence"
        yield Doubt(
            clause,
            f"{clause}, in {listed([e.chain.name for e in diverged])}. The sampler may be missing part of the "
            "posterior, and stacking cannot supply it. " + DIVERGENCE_REMEDY,
        )
    if retraced := [e for e in entries if e.is_markov and e.has_trace and e.main_trace.own_repeat]:
        repeat = retraced[0].main_trace.own_repeat
        assert repeat is not None
        clause = f"{listed([entry.chain.name for entry in retraced])} stored the same draws more than once"
        yield Doubt(
            clause,
            f"{clause}: {repeat.share:.0%} of the scored draws of {retraced[0].chain.name} repeat earlier ones. This "
            "happens when a job is run again from its seed, and it makes the effective sample sizes too large. "
            "Sample into a new store with ss.run_chain, which goes on where a chain was cut off.",
        )
    early = [
        at
        for at in stack.scoring.scored
        if stack.weights[at] and stack.entries[at].is_markov and stack.entries[at].main_trace.burn_in
    ]
    if stack.weights[early].sum() >= NOTABLE_WEIGHT:
        yield Doubt(f"the draws of {listed([stack.names[at] for at in early])} still begin with burn-in", None)
    if stack.fair and stack.fair.held_down:
        names = listed([stack.names[stack.scoring.scored[column]] for column in stack.fair.held_down])
        clause = f"{names} may be stuck in some directions, or alone in a narrow mode that lies inside a wider one"
        yield Doubt(
            clause,
            f"{clause}. Such a chain is taken for stuck, and gets little weight. Start more chains: if a second "
            'one finds the same mode, it gets its full weight, as it does with score="common".',
        )
    if low := [e.chain.name for e in entries if (e.report.bfmi or 1) < _LOW_BFMI and e.chain.draws >= 100]:
        clause = f"E-BFMI is below {_LOW_BFMI} in {listed(low)}"
        yield Doubt(
            clause, f"{clause}: the energy changes too slowly for the tails to be explored. Reparameterize the model."
        )


def _sample(sizes: dict[str, int]) -> dict[str, np.ndarray]:
    """Positions to check. Small parameters, which are the ones that people report, are taken whole first."""
    rng, room, chosen = np.random.default_rng(0), _MOST_ELEMENTS, {}
    names = sorted(rng.permutation(np.array(list(sizes), object)), key=sizes.__getitem__)
    for left, name in zip(range(len(names), 0, -1), names, strict=True):
        count = min(sizes[name], -(-room // left))
        chosen[name], room = np.sort(rng.choice(sizes[name], count, replace=False)), room - count
    return {name: chosen[name] for name in sizes if len(chosen[name])}


def _stride(values: Values, parts: Sequence[Component], least_ess: float) -> int:
    """A huge parameter is thinned, since a store reads its draws whole."""
    affordable = max(
        _FEWEST_DRAWS_READ, math.ceil(3 * least_ess / len(parts)), _MOST_VALUES_READ // (values.size * len(parts))
    )
    return max(1, max(part.chain.draws for part in parts) // affordable)


def _batches(
    parts: Sequence[Component], chosen: dict[str, np.ndarray], least_ess: float, memory: int
) -> Iterator[tuple[dict[str, np.ndarray], int]]:
    """Positions that are read at one stride, and whose draws can be ranked together within the memory."""
    strides = {name: _stride(parts[0].chain.params[name], parts, least_ess) for name in chosen if len(chosen[name])}
    for stride in dict.fromkeys(strides.values()):
        width = max(_SMALL, memory * stride // (8 * _COPIES * sum(part.chain.draws for part in parts)))
        batch: dict[str, np.ndarray] = {}
        for name in (name for name in strides if strides[name] == stride):
            for piece in np.split(chosen[name], range(width, len(chosen[name]), width)):
                if sum(map(len, batch.values())) + len(piece) > width:
                    yield batch, stride
                    batch = {}
                batch[name] = piece
        yield batch, stride


def _read(values: Values, positions: np.ndarray, stride: int, memory: int) -> np.ndarray:
    step, blocks = 1 if stride > 1 else max(1, min(1 << 21, memory // 64) // values.size), []
    for start in range(0, values.stop - values.start, max(step, stride)):
        block = values.read(slice(start, start + step))
        blocks.append(block.reshape(len(block), -1)[:, positions])
    read = np.concatenate(blocks)
    if read.dtype.kind in "biufc":
        return (read.real + read.imag if read.dtype.kind == "c" else read).astype(np.float64)
    # R-hat and ESS rest on ranks, so any order of the texts will do.
    return np.vectorize(lambda value: zlib.crc32(ascii(value).encode()), otypes=[np.float64])(read)


def _named_positions(mixture: Mixture, names: Sequence[str]) -> dict[str, np.ndarray]:
    first, chosen = mixture.components[0].chain, dict[str, np.ndarray]()
    for name in names:
        variable = name if name in first.params else name.partition("[")[0]
        mixture.shared_parameters([variable])
        values = first.params[variable]
        if name == variable:
            positions = _sample({name: values.size}).get(name, np.empty(0, int))
        else:
            positions = np.array([element_position(name, variable, values.shape, first.labels())])
        chosen[variable] = np.union1d(chosen.get(variable, positions), positions)
    return chosen


def check_names(stack: Stack, names: Sequence[str]) -> None:
    if names:
        _named_positions(Mixture(components_of(stack)), names)


def _switched(parts: Sequence[Component], draws: list[np.ndarray], suspect: np.ndarray) -> np.ndarray:
    """Columns in which each chain of a mode has settled, but not where the others have."""
    found = np.zeros(len(suspect), bool)
    for members in by_mode(parts):
        columns = np.flatnonzero(suspect & ~found)
        if len(members) > 1 and len(columns):
            columns = columns[convergence.rank_rhat([draws[index][:, columns] for index in members]) > 1.2]
        if len(members) > 1 and len(columns):
            alone = [convergence.rank_rhat([draws[index][:, columns]]) for index in members]
            found[columns] = np.median(np.nan_to_num(alone, nan=1.0), axis=0) < HIGH_RHAT
    return found


def _traded(parts: Sequence[Component], draws: list[np.ndarray], chosen: dict[str, np.ndarray]) -> np.ndarray:
    """Columns that trade values along a small parameter's first axis, within a mode. R-hat need not notice that."""
    found, edges = np.zeros(draws[0].shape[1], bool), np.cumsum([0, *map(len, chosen.values())])
    for members in by_mode(parts):
        if sum(parts[at].weight for at in members) < NOTABLE_WEIGHT:
            continue
        stride = max(1, sum(len(draws[at]) for at in members) // _DRAWS_SORTED)
        some = np.concatenate([draws[at][::stride] for at in members])
        for name, start, stop in zip(chosen, edges, edges[1:], strict=False):
            values = parts[0].chain.params[name]
            if 1 < stop - start == values.size <= _SMALL:
                found[start:stop] |= trade_places(some[:, start:stop].reshape(len(some), values.shape[0], -1)).ravel()
    return found


def _figures(parts: Sequence[Component], chosen: dict[str, np.ndarray], stride: int, memory: int) -> np.ndarray:
    """Rows of R-hat, the smaller of bulk and tail ESS, whether labels seem switched between chains or traded
    within them, and whether nothing can be told."""
    draws = [
        np.hstack([_read(part.chain.params[name], at, stride, memory) for name, at in chosen.items()]) for part in parts
    ]
    rhat, bulk, tail = rhat_and_ess(parts, draws, ("bulk", "tail"))
    finite = np.all([np.isfinite(values).all(axis=0) for values in draws], axis=0)
    constant = np.all([(values == values[0]).all(axis=0) for values in draws], axis=0)
    unknown = ~constant & ~(finite & (np.isfinite(rhat) | np.all([len(values) >= 8 for values in draws])))
    rhat[unknown] = np.nan
    # A value that stands still in one chain and moves in another is stuck, unless it is a count or a label.
    with np.errstate(invalid="ignore"):
        frozen = np.any(
            [(values == values[0]).all(axis=0) & (values[0] % 1 != 0) & (len(values) > 1) for values in draws], axis=0
        )
    rhat[frozen & ~constant & ~unknown] = np.inf
    switched = _switched(parts, draws, (rhat > HIGH_RHAT) & ~frozen)
    return np.array([rhat, np.fmin(bulk, tail), switched, _traded(parts, draws, chosen), unknown])


def parameter_trust(stack: Stack, least_ess: float = LOW_ESS, names: Sequence[str] = ()) -> Trust:
    """Check the named parameters, or else all of them, or a sample where they are many."""
    known = _CHECKED.setdefault(stack, {})
    try:
        if (key := (least_ess, tuple(names))) not in known:
            known[key] = _checked(stack, least_ess, names)
        return known[key]
    except (InputError, OSError) as error:
        return Trust([Doubt("they could not be read", f"The parameters could not be read to check them: {error}")])


def _about_twins(stack: Stack, modes: list[list[int]]) -> Iterator[Doubt]:
    for twins in twins_of(stack, modes):
        weight = sum(stack.weights[modes[mode]].sum() for mode in twins)
        if weight >= NOTABLE_WEIGHT and modes[twins[0]][0] not in idle_chains(stack):
            telling = (name for mode in twins[1:] for name in telling_elements(stack, modes[twins[0]], modes[mode]))
            where = listed(names, 3) if (names := list(dict.fromkeys(telling))) else "their parameters"
            clause = f"{numbered(twins)} predict alike but differ in {where}"
            yield Doubt(
                f"{clause}, so only each mode's own estimates mean something",
                f"M{clause[1:]}. The data cannot choose between them, so their shares of the weight only say how many "
                'chains found each. Report them apart, with summary(by="mode"), or let the prior rule some out.',
            )


def _checked(stack: Stack, least_ess: float, names: Sequence[str]) -> Trust:
    modes = shown_modes(stack)
    weighted = components_of(stack, modes)
    if not any(part.chain.params for part in weighted) or all(part.mode is None for part in weighted):
        return Trust([])
    mixture = Mixture(weighted)
    parts, first = mixture.components, mixture.components[0].chain
    shared, unshared = mixture.shared_parameters(None)
    sizes = {name: first.params[name].size for name in shared if not name.endswith("__")}
    chosen = _named_positions(mixture, names) if names else _sample(sizes)
    memory = stack.settings.memory
    batches = list(_batches(parts, chosen, least_ess, memory))
    elements = [(name, position) for batch, _ in batches for name in batch for position in batch[name]]
    if not elements:
        return Trust([])
    found = [_figures(parts, batch, stride, memory) for batch, stride in batches]
    rhat, ess, switched, traded, unknown = np.hstack(found)
    labels, switched = first.labels(), switched > 0

    def worst(failing: np.ndarray, figures: np.ndarray, sign: int, form: str) -> str:
        shown: list[str] = []
        for column in sorted(np.flatnonzero(failing), key=lambda column: -sign * figures[column]):
            name, position = elements[column]
            label = element_name(name, first.params[name].shape, labels, position) if len(shown) < 3 else ""
            shown.append(f"{label} ({figures[column]:{form}})" if form else label)
        return listed(shown, 3)

    doubts = []
    if unknown.any():
        clause = f"{worst(unknown > 0, unknown, 1, '')} cannot be checked, since draws are NaN, infinite or too few"
        doubts.append(Doubt(clause, f"{clause}. Find out why, or leave such a quantity out of the parameters."))
    if lacking := [name for name in unshared if not (names or name.endswith("__"))]:
        doubts.append(Doubt(f"{listed(lacking)} cannot be checked, since the chains do not all hold it alike", None))
    if switched.any():
        which = worst(switched, rhat, 1, ".3g")
        warning = (
            f"Chains that agree in their predictions disagree in some parameters: R-hat is high for {which}. Their "
            "labels may have switched, as a mixture's components can, and their means are then meaningless. " + _RELABEL
        )
        doubts.append(Doubt(f"labels may have switched, since chains that predict alike differ in {which}", warning))
    elif traded.any():
        clause = f"labels may have switched within chains, since {worst(traded > 0, traded, 1, '')} trade values"
        doubts.append(
            Doubt(clause, f"L{clause[1:]}. Their means are then meaningless, however long you sample. {_RELABEL}")
        )
        # The other parameters of those components fail too, though they may overlap too much to be seen to trade.
        sides = {first.params[elements[column][0]].shape[0] for column in np.flatnonzero(traded)}
        switched = np.array([bool(sides & set(first.params[name].shape[:1])) for name, _ in elements])
    doubts += _about_twins(stack, modes)
    is_nested = superchains_of(parts) is not None
    (kind, limit), form = rhat_rule(parts), ".3f" if is_nested else ".2f"
    if (unmixed := (rhat > limit) & ~switched).any():
        clause = f"{kind} is above {limit} for {worst(unmixed, rhat, 1, form)}"
        advice = "Their estimates and Monte Carlo errors cannot be trusted. Sample longer, or reparameterize."
        doubts.append(Doubt(clause, f"{clause[0].upper()}{clause[1:]}. {advice}", True))
    if (scarce := (ess < least_ess) & ~unmixed & ~switched).any():
        clause = f"the bulk or tail ESS is below {least_ess:g} for {worst(scarce, ess, -1, '.0f')}"
        doubts.append(Doubt(clause, f"T{clause[1:]}. Sample longer before trusting their estimates.", True))
    alone = [members for members in by_mode(parts) if len({parts[index].chain.start for index in members}) == 1]
    lone = [index for members in alone for index in members if parts[index].mode is not None]
    if (unconfirmed := sum(parts[index].weight for index in lone)) > _MOST_UNCONFIRMED_WEIGHT:
        other = "chain from another starting point" if is_nested else "other chain"
        clause = f"{unconfirmed:.0%} of the weight is on chains that no {other} agrees with"
        doubts.append(Doubt(clause, None))
    if (unchecked := sum(part.weight for part in parts if part.mode is None)) > _MOST_UNCONFIRMED_WEIGHT:
        clause = f"{unchecked:.0%} of the weight is on approximations or point estimates, which R-hat cannot check"
        doubts.append(Doubt(clause, None))
    total = len(elements) if names else sum(sizes.values())
    return Trust(doubts, len(elements), total, float(np.nan_to_num(ess[~switched], nan=np.inf).min(initial=np.inf)))
