"""Pyro: a sampler from an HMC or NUTS kernel, or from a model."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, require
from ..runs.probes import Probed
from ..runs.protocol import Densities, Report, RunningChain, State
from ..stats import checks
from .adapter import Adapter, StepCounter, warned
from .hamiltonian import diagnostics, filled_tree
from .held_out import ModelCall
from .objects import refilled, taken_apart
from .private_names import PYRO_KERNEL_STATE, is_pyro_deterministic, mask_of, max_tree_depth, pyro_potential_energy
from .sites import (
    Site,
    check_repeats,
    check_terms_repeat,
    imputed_entries,
    observations,
    same_values,
    subsampling_error,
)
from .torch_state import RandomState, as_numpy, chain_state


def _unwrapped(distribution: Any) -> tuple[Any, Any]:
    """The distribution inside any masks and reshaping, and which of the outer one's terms the masks show."""
    from pyro.distributions.torch_distribution import ExpandedDistribution, MaskedDistribution
    from torch.distributions import Independent

    if not isinstance(distribution, ExpandedDistribution | Independent | MaskedDistribution):
        return distribution, np.True_
    inner, shown = _unwrapped(distribution.base_dist)
    if isinstance(distribution, MaskedDistribution):
        return inner, shown & _as_mask(mask_of(distribution))
    if isinstance(distribution, Independent):
        axes = tuple(range(-distribution.reinterpreted_batch_ndims, 0))
        return inner, np.broadcast_to(shown, distribution.base_dist.batch_shape).any(axes)
    return inner, shown


def _as_mask(mask: Any) -> Any:
    return np.bool_(mask is not False) if mask is None or isinstance(mask, bool) else as_numpy(mask).astype(bool)


def _scale(site: dict[str, Any]) -> Any:
    return as_numpy(site["scale"]) if hasattr(site["scale"], "detach") else site["scale"]


def _terms(site: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """A site's terms, with 0 for those that are masked, and which are not."""
    if is_pyro_deterministic(site):
        return as_numpy(site["value"]), np.ones(site["value"].shape, bool)
    terms, shown = np.broadcast_arrays(
        as_numpy(site["fn"].log_prob(site["value"])), _unwrapped(site["fn"])[1] & _as_mask(site["mask"])
    )
    return np.where(shown, terms, 0), shown


def _sample_sites(model: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, dict[str, Any]]:
    import torch
    from pyro import poutine

    with torch.no_grad():
        trace = poutine.trace(model).get_trace(*args, **kwargs)
    for name, site in trace.nodes.items():
        if poutine.util.site_is_subsample(site) and len(site["value"]) < site["fn"].size:
            raise subsampling_error(name)
    nodes = poutine.util.prune_subsample_sites(trace).nodes
    return {name: site for name, site in nodes.items() if site["type"] == "sample"}


def _sites(model: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[dict[str, Site], dict[str, Any]]:
    """The sites that could hold observations, and a value of each latent one.

    The model runs at two random points, to see what depends on them.
    """
    from pyro import poutine
    from pyro.distributions import Unit
    from pyro.infer.autoguide.initialization import InitMessenger, init_to_uniform

    def start(site: dict[str, Any]) -> Any:
        if site["fn"].support.is_discrete:
            raise InputError(
                f"Pyro's HMC does not sample the discrete site {site['name']}, so the log-likelihood is not known; sum "
                "that site out of the model, as with MixtureSameFamily"
            )
        return init_to_uniform(site)

    with RandomState(0).in_use():
        traces = [_sample_sites(InitMessenger(start)(model), args, kwargs) for _ in range(2)]
        example = {name: site["value"] for name, site in traces[0].items() if not site["is_observed"]}
        again = _sample_sites(poutine.condition(model, example), args, kwargs)
    values = {name: np.array([as_numpy(trace[name]["value"]) for trace in traces]) for name in traces[0]}
    latents = [values[name] for name in example]
    sites = {}
    for name, site in traces[0].items():
        if not site["is_observed"]:
            continue
        shown, other = (_terms(trace[name])[1] for trace in traces)
        if is_pyro_deterministic(site):
            sites[name] = Site("deterministic", shown)
            continue
        varies, scaled = not np.array_equal(shown, other), bool(np.any(_scale(site) != 1))
        sites[name] = Site("factor", shown | varies, scaled=scaled, mask_varies=varies)
        if not isinstance(_unwrapped(site["fn"])[0], Unit):
            check_repeats(name, values[name][0], as_numpy(again[name]["value"]))
            imputed = imputed_entries(values[name], latents, len(site["fn"].event_shape))
            fixed = values[name][0] if same_values(*values[name]) else None
            sites[name] = dataclasses.replace(sites[name], kind="observed", imputed=imputed, values=fixed)
    return sites, example


class _Pointwise:
    """The log-likelihood of one set of the model's arguments."""

    def __init__(self, model: Any, args: tuple[Any, ...], kwargs: dict[str, Any], log_lik: Any) -> None:
        self._model, self.args, self.kwargs = model, args, kwargs
        self.sites, self.example = _sites(model, args, kwargs)
        self.kept, self.remarks = observations(self.sites, log_lik, "Pyro")
        check_terms_repeat(self.sites, self.kept, lambda: self(self.example)[0])

    def site_densities(self, latents: dict[str, Any]) -> dict[str, np.ndarray]:
        """Each site's total, with its scale."""
        from pyro import poutine

        sites = _sample_sites(poutine.condition(self._model, latents), self.args, self.kwargs)
        counted = {name: site for name, site in sites.items() if not is_pyro_deterministic(site)}
        return {f"site {name}": np.sum(_terms(site)[0] * _scale(site)) for name, site in counted.items()}

    def __call__(self, latents: dict[str, Any]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """With the values of the deterministic sites."""
        from pyro import poutine

        trace, parts = _sample_sites(poutine.condition(self._model, latents), self.args, self.kwargs), []
        for name, kept in self.kept.items():
            terms, shown = _terms(trace[name])
            if not self.sites[name].mask_varies and not np.array_equal(shown, self.sites[name].shown):
                raise InputError(
                    f"the mask of {name} depends on the parameters; put each observation's log-likelihood in a "
                    "deterministic site, and name that site with log_lik="
                )
            parts.append(terms.ravel()[kept])
        stored = [name for name, site in trace.items() if is_pyro_deterministic(site) and name not in self.kept]
        return np.concatenate(parts), {name: as_numpy(trace[name]["value"]) for name in stored}


class _Counted:
    """Pyro does not report the depth of a tree, but it calls the potential once for each leapfrog step."""

    def __init__(self, potential: Any) -> None:
        self._potential, self.calls = potential, 0

    def __call__(self, position: Any) -> Any:
        self.calls += 1
        return self._potential(position)


def _state_attributes(value: Any) -> Sequence[str] | None:
    from pyro.infer import HMC

    if isinstance(value, HMC):
        return PYRO_KERNEL_STATE
    if isinstance(value, tuple) or not any(kind.__module__.startswith("pyro.") for kind in type(value).__mro__):
        return None
    return [name for name, attribute in vars(value).items() if not callable(attribute)]  # a part of the adaptation


class _Chain(RunningChain):
    def __init__(self, sampler: "_Sampler", rng: np.random.Generator, saved: State | None, report: Report) -> None:
        self._sampler, self._counter = sampler, StepCounter(sampler.warmup, saved, report)
        self._random, self._kernel = chain_state(rng), copy.deepcopy(sampler.kernel)
        with self._random.in_use():
            self._kernel.setup(sampler.warmup, *sampler.log_lik.args, **sampler.log_lik.kwargs)
            if saved:
                refilled(self._kernel, saved["kernel"])
                self._random.restore(saved["random"])
        self._position = saved["position"] if saved else self._kernel.initial_params
        self._kernel.potential_fn = self._potential = _Counted(self._kernel.potential_fn)
        self._divergences = 0

    def _latents(self) -> dict[str, Any]:
        return {name: self._kernel.transforms[name].inv(value.detach()) for name, value in self._position.items()}

    def step(self) -> tuple[np.ndarray, dict[str, Any], np.ndarray | None] | None:
        from pyro.infer import NUTS

        kernel, sampler, self._potential.calls = self._kernel, self._sampler, 0
        with self._random.in_use():
            self._position = kernel.sample(self._position)
            if not self._counter.count():
                return None
            latents = self._latents()
            log_lik, deterministics = sampler.log_lik(latents)
            held_out = None if sampler.held_out is None else sampler.held_out(latents)[0]
        before, self._divergences = self._divergences, len(kernel.diagnostics()["divergences"])
        params = {name: as_numpy(value) for name, value in latents.items()} | deterministics
        params["lp__"] = -as_numpy(pyro_potential_energy(kernel))
        hit = filled_tree(self._potential.calls, max_tree_depth(kernel)) if isinstance(kernel, NUTS) else None
        return log_lik, params | diagnostics(self._divergences > before, hit, None), held_out

    def state(self) -> State:
        return {
            "position": dict(self._position),
            "latents": self._latents(),
            "kernel": taken_apart(self._kernel, _state_attributes),
            "random": self._random.saved(),
            **self._counter.state(),
        }

    def densities(self) -> Densities:
        return self._sampler.densities_at(self._latents())


class _Sampler(Adapter, Probed):
    state_format = "pyro"

    def __init__(self, kernel: Any, call: ModelCall, warmup: int) -> None:
        self.kernel, self._call, self.warmup = kernel, call, warmup
        self.refresh()

    def refresh(self) -> None:
        with RandomState(0).in_use():
            self.log_lik, self.held_out, self.remarks = self._call.scorers(_Pointwise)

    def probe_point(self, rng: np.random.Generator) -> dict[str, Any]:
        return self.log_lik.example

    def density_function(self) -> Callable[[Any], Densities]:
        return self.densities_at

    def start(self, rng: np.random.Generator, state: State | None, report: Report) -> RunningChain:
        self.refresh()
        return _Chain(self, rng, state, report)

    def settings(self) -> dict[str, Any]:
        return {"warmup": self.warmup}

    def densities(self, rng: np.random.Generator, state: State) -> Densities:
        return self.densities_at(state["latents"])

    def densities_at(self, latents: dict[str, Any]) -> Densities:
        with RandomState(0).in_use():
            found = {"log_lik": self.log_lik(latents)[0], **self.log_lik.site_densities(latents)}
            return found if self.held_out is None else {**found, "held_out": self.held_out(latents)[0]}


def pyro_sampler(
    kernel: Any,
    *args: Any,
    warmup: int = 1000,
    held_out: tuple[Any, ...] | Mapping[str, Any] | None = None,
    log_lik: str | Sequence[str] | None = None,
    **kwargs: Any,
) -> _Sampler:
    """A sampler from a Pyro kernel or model.

    Parameters
    ----------
    kernel : pyro.infer.HMC, pyro.infer.NUTS, or a model for NUTS
    *args, **kwargs
        The model's arguments.
    warmup : int
        Steps in which the kernel tunes itself.
    held_out : tuple or dict, optional
        The model's positional arguments for held-out data, or by name those that differ from the training data's.
    log_lik : str or list of str, optional
        The observed sites, factors and deterministic sites whose terms are the (observation,) log-likelihood. If the
        model has an argument of this name, the value goes to the model instead.

    Returns
    -------
    sampler
        For `run`, or for `ChainWriter.record`.
    """
    infer = require("pyro.infer", "pyro")
    if callable(kernel) and not isinstance(kernel, infer.mcmc.mcmc_kernel.MCMCKernel):
        kernel = infer.NUTS(kernel)
    if not isinstance(kernel, infer.HMC):
        raise InputError(f"pass a Pyro model, or its HMC or NUTS kernel, not {type(kernel).__name__}")
    if kernel.model is None:
        raise InputError("the kernel needs a Pyro model, not only a potential function, to give a log-likelihood")
    call = ModelCall.of(kernel.model, args, kwargs, held_out, log_lik)
    sampler = _Sampler(kernel, call, checks.whole_number(warmup, "warmup", 0))
    warned(sampler.remarks)
    return sampler
