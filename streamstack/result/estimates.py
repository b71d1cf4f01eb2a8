"""The estimates that every result offers its user, whether it comes from stacking or from a bootstrap."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..chains.chain import Chain
from ..chains.settings import DEFAULT_MEMORY
from ..text.table import Table
from . import predictions, trees
from .components import LOW_ESS, Component
from .mixture import Mixture
from .predictions import Predictions

Names = Sequence[str] | str | None


class Estimates:
    def _components(self) -> list[Component]:
        raise NotImplementedError

    def _raw_chains(self) -> list[Chain]:
        return [part.chain for part in self._components()]

    def _memory(self) -> int:
        return DEFAULT_MEMORY

    def _least_ess(self) -> float:
        return LOW_ESS

    @cached_property
    def _mixture(self) -> Mixture:
        return Mixture(self._components(), memory=self._memory(), least_ess=self._least_ess())

    def expectation(self, function: Callable[[Mapping[str, np.ndarray]], Any]) -> Any:
        """The weighted mean of a function of the parameters.

        Parameters
        ----------
        function : callable
            It gets a mapping from each name to one chain's (draw, ...) array, and returns a (draw, ...) array.
            Where the parameters that it uses would fill an eighth of `memory`, it gets some draws at a time.

        Returns
        -------
        float or array
            The function's values, averaged over their first axis.
        """
        return self._mixture.expectation(function)

    def summary(self, names: Names = None, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> Table:
        """Summarize the parameters under the weights.

        Parameters
        ----------
        names : str or list of str, optional
            By default, every parameter whose name does not end in two underscores.
        quantiles : list of float

        Returns
        -------
        Table
            A row for each element: its mean, sd and quantiles, the mean's Monte Carlo error `mcse` and
            its `ess`, and for Markov chains `ess_tail` and `rhat`, which are taken within modes.
        """
        return self._mixture.summary(names, quantiles)

    def predict(
        self,
        function: Callable[[Any, Any], Any],
        inputs: Any,
        observed: Any = None,
        *,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        draws: int = 100,
        seed: Any = 0,
        module: Any = None,
    ) -> Predictions:
        """Stacked predictions at new inputs. Draws and inputs are taken a block at a time, so memory is bounded.

        Parameters
        ----------
        function : callable
            `function(params, inputs)` gets a mapping from each name to a (draw, ...) array, and some of the inputs.
            It returns the outcomes' distribution, such as `scipy.stats.norm(loc, scale)`, whose arguments broadcast
            to (draw, input, ...). It may instead return a (draw, input, ...) array of any quantity, or with
            integer labels as `observed`, a (draw, input, class) array of probabilities.
        inputs : array, data frame, a dict or tuple of them, or a DataLoader
            One row for each input. If a loader's batches are pairs, their second parts are the observed outcomes.
        observed : (input, ...) array, optional
            The outcomes at which the log densities are wanted.
        quantiles : list of float
        draws : int
            How many predictive draws to return. With `module`, it is also the most sets of weights that are used.
        seed : int or numpy.random.Generator
        module : torch.nn.Module, optional
            For the chains of a `torch_sampler`. `function(module, inputs)` then gets a copy that holds one draw's
            weights, and returns a `torch.distributions` object or a tensor, of shape (input, ...).

        Returns
        -------
        Predictions
            `mean`, `sd`, `quantiles`, `log_density` and `draws`; for classes, `probabilities` and their scores too.

        Examples
        --------
        >>> def outcome(params, x):
        ...     return scipy.stats.norm(params["slope"][:, None] * x, params["sigma"][:, None])
        >>> result.predict(outcome, x_new, y_new).log_density.sum()  # doctest: +SKIP
        """
        return predictions.predict(self._mixture, function, inputs, observed, quantiles, draws, seed, module)

    def resample(self, draws: int | None = None, seed: Any = None, names: Names = None) -> dict[str, np.ndarray]:
        """Equally weighted draws in random order. Each chain gives its share, to within one draw.

        Parameters
        ----------
        draws : int, optional
            By default, as many as need no repeats.
        seed : int or numpy.random.Generator, optional
        names : str or list of str, optional

        Returns
        -------
        dict of (draw, ...) arrays
        """
        return self._mixture.resample(draws, seed, names)

    def to_datatree(
        self, draws: int | None = None, seed: Any = 0, names: Names = None, *, with_log_lik: bool = False
    ) -> Any:
        """Resampled draws as one chain of an `xarray.DataTree`, which ArviZ reads.

        Parameters
        ----------
        draws, seed, names
            As in `resample`.
        with_log_lik : bool
            Add the group `log_likelihood`, with a (1, draw, observation) array.

        Returns
        -------
        xarray.DataTree
            `posterior` holds (1, draw, ...) arrays, `sample_stats` each draw's origin, and `stacking` the weights.
        """
        return trees.stacked_tree(self._mixture, draws, seed, names, with_log_lik)

    def chains_to_datatree(self, chains: Names = None, names: Names = None, *, with_log_lik: bool = True) -> Any:
        """The chains as they were sampled, without weights or burn-in, for `az.plot_trace` and `az.loo`.

        ArviZ needs chains of one length, so each gives as many of its first draws as the shortest has.

        Parameters
        ----------
        chains : str or list of str, optional
            By default, every chain that is scored.
        names : str or list of str, optional
            As in `resample`.
        with_log_lik : bool
            Include the log-likelihood, where the chains have one. It is read into memory.

        Returns
        -------
        xarray.DataTree
            `posterior`, `sample_stats` and `log_likelihood` hold (chain, draw, ...) arrays. `stacking` holds each
            chain's name, weight and whole length.
        """
        return trees.raw_tree(self._raw_chains(), self._mixture, chains, names, with_log_lik)


def mixture_of(result: Estimates) -> Mixture:
    """The package's own way to a result's weighted chains. It is not public."""
    return result._mixture  # noqa: SLF001
