"""The result of stacking: a public face over the updater's record."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..chains.chain import Chain
from ..chains.cost import cost_of
from ..chains.relabelling import Relabelling
from ..errors import InputError
from ..stats import checks, subsets
from ..stats.validation import Validation
from ..text.table import Table
from ..updater import views
from ..updater.record import Stack
from ..updater.relabelled import relabelled
from ..updater.stacker import at_shorter_lengths
from . import advice, comparison, describe, mode_tables, places
from .across_modes import AcrossModes
from .components import LOW_ESS, Component, components_of
from .decision import Decision
from .derived import derived, derived_again
from .estimates import Estimates, Names
from .future import FutureScores, future_scores
from .loo_expectations import loo_expectation
from .subsample import Subsample, require_all_observations, sampled_lpd_curve
from .validation import validated


@dataclass(frozen=True, eq=False, repr=False)
class Result(Estimates):
    """Weights, scores, diagnostics and estimates. `stack`, `watch`, `run` and `Updater.update` make one.

    Arrays of shape (chain,) follow the order of `chains`. A chain that is not scored has weight 0 and NaN scores.

    Attributes
    ----------
    decision : Decision
        The verdict: whether the predictions have converged, and whether the estimates can be trusted.
    """

    _stack: Stack
    # The verdict, or what works it out.
    _decision: Decision | Callable[[], Decision]
    # The store's decisions so far, oldest first.
    _history: tuple[Decision, ...] = ()
    # Warnings about the run that made this result.
    _remarks: tuple[str, ...] = ()
    # The policy's, for the warnings.
    _min_ess: float = LOW_ESS
    # Checking the parameters reads all their draws, so the warnings leave it out while a run goes on.
    _is_live: bool = False
    _predictions_only: bool = False
    # Gives the verdict on a stack that is made of this one.
    _judge: Callable[[Stack], Decision] = field(kw_only=True)

    @cached_property
    def decision(self) -> Decision:
        """The verdict on these draws, by the policy of their store's monitor, or else by the default policy."""
        return self._decision() if callable(self._decision) else self._decision

    @property
    def chains(self) -> list[str]:
        """The chains' names."""
        return self._stack.names

    @property
    def states(self) -> list[str]:
        """Whether each chain is running, finished, stopped, failed or dead."""
        return [entry.chain.state for entry in self._stack.entries]

    @property
    def weights(self) -> np.ndarray:
        """(chain,) weights, which sum to 1."""
        return self._stack.weights

    @property
    def method(self) -> str:
        """The weighting method."""
        return self._stack.settings.method

    @property
    def criterion(self) -> str:
        """What the weights were fitted to: "loo", "held-out" or "leave-future-out"."""
        return self._stack.criterion

    @property
    def prior(self) -> float | None:
        """The Dirichlet prior of stacking weights, as given or as cross-validation chose it."""
        return self._stack.prior

    @property
    def draws(self) -> np.ndarray:
        """(chain,) numbers of draws that estimates use."""
        return self._stack.draws

    @property
    def discarded(self) -> np.ndarray:
        """(chain,) numbers of first draws that are left out, as burn-in or at the user's wish."""
        return np.array([entry.chain.discarded for entry in self._stack.entries])

    @property
    def draws_scored(self) -> np.ndarray:
        """(chain,) numbers of draws that the scores rest on."""
        return self._stack.draws_scored

    @property
    def cost(self) -> dict[str, int]:
        """Such as {"gradients": 250000} or {"sweeps": 4800}, warm-up and stopped chains included. Empty if unknown."""
        return cost_of([entry.chain for entry in self._stack.entries])

    @property
    def gap(self) -> float:
        """How many nats the stacking objective may lie below its optimum."""
        return self._stack.gap

    @cached_property
    def subsample(self) -> Subsample | None:
        """With `subsample=`: the observations that were scored, their scores, and the subsampling errors."""
        return None if self._stack.settings.subsample is None else Subsample(self._stack)

    def _require_pointwise(self, name: str) -> None:
        remedy = f"result.subsample.{name} has a row for each of result.subsample.observations"
        require_all_observations(self._stack, name, remedy)

    @property
    def elpd_i(self) -> np.ndarray:
        """(observation, chain) leave-one-out log predictive densities. Of a subsample, see `subsample`."""
        self._require_pointwise("elpd_i")
        return self._stack.elpd_i

    @cached_property
    def pareto_k(self) -> np.ndarray:
        """(observation, chain) Pareto k of each leave-one-out estimate."""
        self._require_pointwise("pareto_k")
        return self._stack.pointwise(1)

    @cached_property
    def mcse_i(self) -> np.ndarray:
        """(observation, chain) Monte Carlo errors of `elpd_i`."""
        self._require_pointwise("mcse_i")
        return self._stack.pointwise(2)

    @property
    def held_out_i(self) -> np.ndarray | None:
        """(held-out observation, chain) log predictive densities, from all draws."""
        return self._stack.held_out_i

    @property
    def elpd_loo(self) -> np.ndarray:
        """(chain,) sums of `elpd_i`."""
        return self._stack.elpd_loo

    @property
    def p_loo(self) -> np.ndarray:
        """(chain,) effective numbers of parameters."""
        return self._stack.p_loo

    @property
    def lpd_loo(self) -> float:
        """The weighted mixture's leave-one-out log score. NaN where PSIS-LOO does not apply."""
        return self._stack.loo_total_and_error[0]

    @property
    def lpd_loo_se(self) -> float:
        """The standard error of `lpd_loo` over observations."""
        return self._stack.loo_total_and_error[1]

    @property
    def lpd_given_up(self) -> float:
        """The nats by which plain stacking of these chains scores above the default weights. NaN for other weights."""
        return self._stack.sacrifice.to_plain if self._stack.sacrifice else np.nan

    @property
    def lpd_held_out(self) -> float:
        """The weighted mixture's log score on the held-out data. NaN without any."""
        return self._stack.lpd_held_out

    @cached_property
    def lfo(self) -> FutureScores | None:
        """The leave-future-out scores, if the weights were fitted to them."""
        return future_scores(self._stack)

    @property
    def rhat(self) -> np.ndarray:
        """(chain,) split R-hat of each chain's total log-likelihood."""
        return self._stack.rhat

    @property
    def chain_ess(self) -> np.ndarray:
        """(chain,) bulk ESS of a typical observation's log-likelihood."""
        return self._stack.chain_ess

    @property
    def ess(self) -> float:
        """The effective sample size of the weighted mixture."""
        return self._stack.ess

    @property
    def approximation_k(self) -> np.ndarray:
        """(chain,) Pareto k of log p - log q for each approximation. NaN for other chains."""
        return self._stack.approximation_k

    @property
    def modes(self) -> list[list[str]]:
        """The scored chains, in groups that sample the same mode. Mode k is `modes[k - 1]`."""
        return [[self.chains[at] for at in members] for members in self._modes]

    @cached_property
    def _modes(self) -> list[list[int]]:
        return self._stack.modes if self._is_live else places.shown_modes(self._stack)

    @cached_property
    def _across_modes(self) -> AcrossModes | None:
        return AcrossModes(self._stack, self._modes) if len(self._modes) > 1 else None

    @cached_property
    def warnings(self) -> list[str]:
        """What is wrong, and what to do about it."""
        check_parameters = not (self._is_live or self._predictions_only)
        return [*self._remarks, *advice.warnings_for(self._stack, self._min_ess, check_parameters)]

    def _components(self) -> list[Component]:
        return components_of(self._stack, self._modes)

    def _memory(self) -> int:
        return int(self._stack.settings.memory)

    def _least_ess(self) -> float:
        return self._min_ess

    def _raw_chains(self) -> list[Chain]:
        return [entry.chain.with_all_observations() for entry in self._stack.entries if entry.length]

    def mode(self, k: int) -> "Result":
        """The result of one mode alone. Its chains keep their shares of the mode's weight.

        Parameters
        ----------
        k : int
            The mode's number as it is printed, counting from 1.

        Returns
        -------
        Result
        """
        if checks.whole_number(k, "the mode's number, which counts from 1,", 1) > len(self._modes):
            raise InputError(f"there is no mode {k}; the last is mode {len(self._modes)}")
        return replace(result_with(self, views.only(self._stack, self._modes[k - 1])), _history=())

    def mode_table(self) -> Table:
        """What each mode is worth, and what sets it apart. It reads the log-likelihood once more.

        Returns
        -------
        Table
            A row for each mode, from "1" on. `lower` and `upper` bound its `weight` with 90% chance. `elpd_loo` is its
            own score, and `adds` is what the stack would lose without it, with the standard error `se`. It is `idle`
            if it adds nothing beyond noise and predicts worse than the rest. `max k` and `high k` are the largest
            Pareto k of its pooled draws, and how many are too high. `differs in` lists the parameters that tell it
            from the heaviest other mode, the clearest first, and `chains` lists its chains.
        """
        return mode_tables.mode_table(self._stack, self._modes)

    def summary(
        self, names: Names = None, quantiles: Sequence[float] = (0.05, 0.5, 0.95), *, by: str | None = None
    ) -> Table:
        """Summarize the parameters under the weights, or within each mode.

        Parameters
        ----------
        names : str or list of str, optional
            By default, every parameter whose name does not end in two underscores.
        quantiles : list of float
        by : "mode", optional
            Give rows such as "sigma (mode 2)", with the columns `mode` and `weight` before the others.

        Returns
        -------
        Table
            A row for each element: its mean, sd and quantiles, the mean's Monte Carlo error `mcse` and its `ess`, and
            for Markov chains `ess_tail` and `rhat`, which are taken within modes. `mcse` takes the weights as given.
            With several modes, `mcse_weights` is the mean's further error from the weights' own Monte Carlo error.
        """
        if by is None:
            return self._mixture.summary(names, quantiles, self._across_modes)
        checks.choice(by, "by", ("mode",))
        return summary_of_modes(self, range(len(self._modes)), names, quantiles)

    def derive(self, /, **functions: Callable[[Mapping[str, np.ndarray]], Any]) -> "Result":
        """The result with functions of the parameters as further parameters.

        Parameters
        ----------
        **functions
            Each gets a mapping from names to (draw, ...) arrays, and returns a (draw, ...) array whose values depend
            on their own draw alone. It may use those before it. It is called whenever its values are needed.

        Returns
        -------
        Result

        Examples
        --------
        >>> result.derive(frequency=lambda params: 1 / params["period"]).summary()  # doctest: +SKIP
        """
        return result_with(self, derived(self._stack, functions))

    def relabel(self, names: Sequence[str] | str, *, by: str | None = None, dim: Any = None) -> "Result":
        """The result in which these parameters' components agree, between chains and within them.

        Parameters
        ----------
        names : list of str
            Every parameter that has a value for each component. All are permuted together, draw by draw.
        by : str, optional
            Put the components in rising order of this parameter. By default they are matched to a reference.
        dim : str, int or dict, optional
            The component axis, by its name or its number in one draw. By default it is the first, and both axes of a
            transition matrix. A dict gives each parameter its own axis, or a pair of axes.

        Returns
        -------
        Result
            Its verdict is that of the relabelled draws, and its derived quantities are computed from them.
        """
        asked = Relabelling.of({"names": names, "by": by, "dim": dim})
        return result_with(self, derived_again(relabelled(self._stack, asked)))

    def loo_expectation(self, function: Callable[[Mapping[str, np.ndarray]], Any]) -> np.ndarray:
        """For each observation, a function's expectation under the stack when that observation is left out.

        Parameters
        ----------
        function : callable
            It gets a mapping from names to some draws, as (draw, ...) arrays, and returns a (draw, observation) array.
            Each outcome's mean gives LOO predictions, and its distribution function at the outcome gives LOO-PIT.

        Returns
        -------
        (observation,) array
        """
        return loo_expectation(self._stack, function)

    def chain_table(self) -> Table:
        """For each chain, its mode, weight, draws, score and diagnostics. A result of few chains prints this table."""
        return describe.chain_table(self._stack, self._modes)

    def pareto_table(self) -> Table:
        """For each chain, how many observations have a good, bad, very bad or not estimable Pareto k."""
        return describe.pareto_table(self._stack)

    def lpd_by_chains(self) -> np.ndarray:
        """The stacked log score of the first 1, 2, ... scored chains: the paper's lpd_loo(K')."""
        candidates = self._stack.candidates
        if self._stack.subsampling:
            return sampled_lpd_curve(self._stack)
        return subsets.lpd_curve(candidates.lpd, candidates.counts, candidates.allocate)

    def lpd_by_draws(self) -> dict[int, float]:
        """The stack's log score when chains are scored on all, half, a quarter ... of the common length."""
        return {length: lpd for length, (lpd, _) in at_shorter_lengths(self._stack).items()}

    def compare(self) -> Table:
        """Every weighting method that applies, scored on held-out data where there is some."""
        return comparison.compare(self._stack)

    def validate(self, folds: int = 10, replicates: int = 200, level: float = 0.9) -> Validation:
        """How much fitting the weights flatters the stack's score, and bootstrap intervals for them.

        Parameters
        ----------
        folds, replicates : int
            Of the cross-validation, and of the bootstrap, over observations.
        level : float
            The intervals' coverage.

        Returns
        -------
        Validation
            `lpd_cv`, `optimism`, and (chain,) arrays `lower` and `upper`.
        """
        return validated(self._stack, folds, replicates, level)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. Numbers that are not finite become None."""
        return describe.as_dict(self._stack, self._modes, self.decision, self.warnings)

    def __repr__(self) -> str:
        return describe.as_text(self._stack, self._modes, self.decision, self.warnings)

    def _repr_html_(self) -> str:
        return describe.as_html(self._stack, self._modes, self.decision, self.warnings)


def stack_of(result: Result) -> Stack:
    """The package's own way to the record behind a result. It is not public."""
    return result._stack  # noqa: SLF001


def modes_of(result: Result) -> list[list[int]]:
    """Each mode's chains, by their position."""
    return result._modes  # noqa: SLF001


def result_with(result: Result, stack: Stack, remarks: Sequence[str] = ()) -> Result:
    """A result of the same run. Its verdict is worked out when it is first read."""
    judge, remarks = result._judge, (*result._remarks, *remarks)  # noqa: SLF001
    return replace(result, _stack=stack, _decision=partial(judge, stack), _remarks=remarks)


def summary_of_modes(
    result: Result, modes: Sequence[int], names: Names = None, quantiles: Sequence[float] = (0.05, 0.5, 0.95)
) -> Table:
    """Of these modes, counted from 0."""
    tables = {mode: result.mode(mode + 1).summary(names, quantiles) for mode in modes}
    return mode_tables.summary_by_mode(stack_of(result), modes_of(result), tables)


def is_for_predictions_only(result: Result) -> bool:
    return result._predictions_only  # noqa: SLF001


def is_live(result: Result) -> bool:
    return result._is_live  # noqa: SLF001


def history_of(result: Result) -> tuple[Decision, ...]:
    return result._history  # noqa: SLF001
