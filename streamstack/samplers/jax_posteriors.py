"""The densities of a NumPyro or BlackJAX model at any point, for moment matching."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..result.moment_matching import joined, parted
from .held_out import ModelCall
from .jax_segments import SegmentedSampler

Position = dict[str, Any]


class _JaxPosterior:
    """A `moment_matching.Posterior`, from functions of one draw.

    `unconstrained` gives a draw's position, and `densities` a position's log density and pointwise log-likelihood.
    """

    def __init__(
        self,
        sampler: SegmentedSampler,
        names: Sequence[str],
        unconstrained: Callable[[Position], Position],
        densities: Callable[[Position], tuple[Any, Any]],
    ) -> None:
        import jax

        def at_point(point: Any, observations: Any) -> tuple[Any, Any]:
            log_density, log_lik = densities(parted(point, self._shapes))
            return log_density, log_lik.ravel()[observations].sum()

        self._sampler, self.names, self._shapes = sampler, names, dict[str, tuple[int, ...]]()
        self._unconstrained, self._densities = jax.jit(jax.vmap(unconstrained)), jax.jit(jax.vmap(at_point, (0, None)))

    def points(self, params: Mapping[str, np.ndarray]) -> np.ndarray:
        with self._sampler.tracing():
            positions = self._unconstrained(dict(params))
        self._shapes = {name: positions[name].shape[1:] for name in self.names}
        return joined([np.asarray(positions[name]) for name in self.names])

    def densities(self, points: np.ndarray, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with self._sampler.tracing():
            log_density, log_lik = self._densities(points, observations)
        return np.asarray(log_density, np.float64), np.asarray(log_lik, np.float64)


def numpyro_posterior(
    sampler: SegmentedSampler, call: ModelCall, pointwise: Callable[[Position], Any]
) -> _JaxPosterior:
    import jax
    from numpyro import handlers
    from numpyro.infer import init_to_feasible
    from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn

    model, args, kwargs = call.model, call.args, call.kwargs
    names: list[str] = []

    def find_latents() -> None:
        feasible = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_feasible)
        for name, site in handlers.trace(feasible).get_trace(*args, **kwargs).items():
            if site["type"] == "sample" and not site["is_observed"]:
                if site["fn"].support.is_discrete:
                    raise InputError(f"{name} is discrete, so its draws cannot be moved; use ss.refit_loo")
                names.append(name)

    def densities(position: Position) -> tuple[Any, Any]:
        return -potential_energy(model, args, kwargs, position), pointwise(constrain_fn(model, args, kwargs, position))

    with sampler.tracing():
        jax.eval_shape(find_latents)
    return _JaxPosterior(sampler, names, lambda draw: unconstrain_fn(model, args, kwargs, draw), densities)


def blackjax_posterior(
    sampler: SegmentedSampler, log_density: Callable, log_lik: Callable, example: Any, names: Sequence[str]
) -> _JaxPosterior:
    """`example` is any position, and `names` are those of its leaves."""
    import jax

    structure = jax.tree.structure(example)

    def densities(leaves: Position) -> tuple[Any, Any]:
        position = jax.tree.unflatten(structure, [leaves[name] for name in names])
        return log_density(position), log_lik(position)

    return _JaxPosterior(sampler, names, lambda draw: draw, densities)
