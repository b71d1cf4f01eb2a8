"""A NumPyro model as a target, with its prior as the base. Both are on the unconstrained scale."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError, require
from ..samplers.jax_tracing import TRACING
from ..samplers.numpyro import Pointwise
from ..samplers.private_names import mask_of
from ..samplers.sites import subsampling_error
from .model import Model, float_tree


def _is_latent(site: dict[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _has_no_prior(distribution: Any) -> bool:
    from numpyro.distributions import ImproperUniform, MaskedDistribution

    if isinstance(distribution, MaskedDistribution) and mask_of(distribution) is False:
        return True
    inner = getattr(distribution, "base_dist", None)
    return isinstance(distribution, ImproperUniform) or (inner is not None and _has_no_prior(inner))


def _log_density(site: dict[str, Any]) -> Any:
    terms = site["fn"].log_prob(site["value"])
    return (terms if site["scale"] is None else site["scale"] * terms).sum()


class _Traced:
    def __init__(self, model: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self._model, self._args, self._kwargs = model, args, kwargs

    def _trace(self, free_value: Any) -> tuple[dict[str, Any], dict[str, Any], Any]:
        """The sites, the unconstrained values that `free_value(site, transform)` gave them, and the log Jacobian."""
        from numpyro import handlers
        from numpyro.distributions import biject_to

        free, log_jacobians = {}, []

        def constrained(site: dict[str, Any]) -> Any:
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise subsampling_error(site["name"])
            if not _is_latent(site):
                return None
            if site["fn"].support.is_discrete:
                raise InputError(f"the site {site['name']} is discrete; sum it out, as with MixtureSameFamily")
            transform = biject_to(site["fn"].support)
            free[site["name"]] = own = free_value(site, transform)
            value = transform(own)
            log_jacobians.append(transform.log_abs_det_jacobian(own, value).sum())
            return value

        model = handlers.substitute(self._model, substitute_fn=constrained)
        return handlers.trace(model).get_trace(*self._args, **self._kwargs), free, sum(log_jacobians)

    def start(self, given: Mapping[str, Any], needs_prior: bool) -> tuple[dict[str, Any], bool]:
        """The unconstrained starting position, which is 0 where nothing is given; and whether there are data."""
        import jax
        import jax.numpy as jnp

        observed: list[Any] = []

        def value_of(site: dict[str, Any], transform: Any) -> Any:
            name, shape = site["name"], site["fn"].shape(site["kwargs"].get("sample_shape") or ())
            if needs_prior and _has_no_prior(site["fn"]):
                raise InputError(f"the site {name} has no proper prior, so the prior cannot be the base; give it one")
            if name in given:
                return transform.inv(jnp.broadcast_to(jnp.asarray(given[name], float), shape))
            return jnp.zeros(transform.inverse_shape(shape))

        def first() -> dict[str, Any]:
            sites, free, _ = self._trace(value_of)
            observed.extend(site for site in sites.values() if site["type"] == "sample" and site["is_observed"])
            return free

        return jax.jit(first)(), bool(observed)

    def log_densities(self, position: dict[str, Any]) -> tuple[Any, Any]:
        sites, _, log_jacobian = self._trace(lambda site, _: position[site["name"]])
        sampled = [site for site in sites.values() if site["type"] == "sample"]
        log_prior = log_jacobian + sum(_log_density(site) for site in sampled if _is_latent(site))
        return log_prior + sum(_log_density(site) for site in sampled if not _is_latent(site)), log_prior

    def position_of(self, values: dict[str, Any]) -> dict[str, Any]:
        return self._trace(lambda site, transform: transform.inv(values[site["name"]]))[1]

    def values(self, position: dict[str, Any]) -> dict[str, Any]:
        sites = self._trace(lambda site, _: position[site["name"]])[0]
        return {name: one["value"] for name, one in sites.items() if _is_latent(one) or one["type"] == "deterministic"}


def from_numpyro(model: Any, args: Any, kwargs: Any, init: Any, log_lik: Any, needs_prior: bool) -> Model:
    require("numpyro", "numpyro")
    if not isinstance(args, tuple | list) or not isinstance(kwargs, Mapping | None):
        raise InputError("model_args must be a tuple, as in model_args=(y,), and model_kwargs a dict")
    if not isinstance(init, Mapping | None):
        raise InputError("for a NumPyro model, init is a dict of some of its sites' values")
    args, kwargs, given = tuple(args), dict(kwargs or {}), init or {}
    traced = _Traced(model, args, kwargs)
    with TRACING:
        start, has_data = traced.start(given, needs_prior)
        if not start:
            raise InputError("the NumPyro model has no latent site to sample")
        if unknown := sorted(given.keys() - start.keys()):
            raise InputError(f"init names {unknown[0]}, but the model's latent sites are {', '.join(start)}")
        if outside := [name for name, value in start.items() if not np.isfinite(value).all()]:
            raise InputError(f"init puts {outside[0]} outside its support, or on the edge of it")
        # Tempering from the prior to the prior is a mistake, which `Pointwise` names.
        pointwise = Pointwise(model, args, kwargs, log_lik) if has_data or needs_prior else None

    def describe(position: dict[str, Any]) -> tuple[Any, Any]:
        values = traced.values(position)
        if pointwise is None:
            return values, None
        draw = {name: value for name, value in values.items() if name not in pointwise.kept}
        return draw, pointwise({name: values[name] for name in position})

    remarks = tuple(pointwise.remarks) if pointwise else ()
    return Model(float_tree(start), traced.log_densities, describe, remarks, traced.position_of)
