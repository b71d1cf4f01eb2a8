"""NumPyro: a sampler from a kernel or a model."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, require
from ..runs.protocol import Densities
from ..stats import checks
from .adapter import warned
from .hamiltonian import diagnostics, filled_tree
from .held_out import ModelCall, has_argument
from .jax_posteriors import numpyro_posterior
from .jax_segments import KEY_KIND, Kernel, SegmentedSampler, jax_key
from .on_demand import Selection, pointwise_size
from .private_names import mask_of, max_tree_depth
from .sites import Site, check_repeats, check_terms_repeat, imputed_entries, observations, subsampling_error


def _diagnostics(kernel: Any, state: Any) -> dict[str, Any]:
    from numpyro.infer import NUTS

    # A Gibbs kernel wraps the Hamiltonian one.
    kernel, state = getattr(kernel, "inner_kernel", kernel), getattr(state, "hmc_state", state)
    if not hasattr(state, "energy"):
        return {}
    hit = filled_tree(state.num_steps, max_tree_depth(kernel)) if isinstance(kernel, NUTS) else None
    return diagnostics(state.diverging, hit, state.energy)


def _unwrapped(distribution: Any) -> tuple[Any, Any]:
    """The distribution inside any masks and reshaping, and which of the outer one's terms the masks show."""
    import jax.numpy as jnp
    from numpyro.distributions import ExpandedDistribution, Independent, MaskedDistribution

    if not isinstance(distribution, ExpandedDistribution | Independent | MaskedDistribution):
        return distribution, True
    inner, shown = _unwrapped(distribution.base_dist)
    if isinstance(distribution, MaskedDistribution):
        return inner, shown & mask_of(distribution)
    if isinstance(distribution, Independent):
        axes = tuple(range(-distribution.reinterpreted_batch_ndims, 0))
        return inner, jnp.broadcast_to(shown, distribution.base_dist.batch_shape).any(axes)
    return inner, shown


def _scattered(model: Any, key: Any) -> Any:
    """The model at a point that depends on the key. NumPy scatters it, since JAX's generator is slow to compile."""
    import jax
    from numpyro import handlers
    from numpyro.distributions import biject_to

    rng = np.random.default_rng(0)

    def value_of(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"] or site["fn"].support.is_discrete:
            return None
        transform = biject_to(site["fn"].support)
        shape = transform.inverse_shape(site["fn"].shape(site["kwargs"].get("sample_shape") or ()))
        return transform(rng.uniform(-1, 1, shape) + 0.1 * key[1])

    seed = jax.random.wrap_key_data(key, impl="threefry2x32")  # the default kind of key may have another shape
    return handlers.seed(handlers.substitute(model, substitute_fn=value_of), seed)


def _sites(model: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[dict[str, Site], dict[str, Any]]:
    """The sites that could hold observations, and a value of each latent one.

    The model runs at two points. Under `vmap`, only what depends on the point is a tracer.
    """
    import jax
    from numpyro import handlers
    from numpyro.distributions import Unit

    found: dict[str, dict[str, Any]] = {}
    event_axes: dict[str, int] = {}

    def values_at(key: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        observed, latents = {}, {}
        for name, site in handlers.trace(_scattered(model, key)).get_trace(*args, **kwargs).items():
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise subsampling_error(name)
            if site["type"] == "deterministic":
                found[name] = {"kind": "deterministic", "shown": np.ones(np.shape(site["value"]), bool)}
            elif site["type"] == "sample" and not site["is_observed"]:
                latents[name] = site["value"]
            elif site["type"] == "sample":
                (inner, shown), value_shape = _unwrapped(site["fn"]), np.shape(site["value"])
                varies, axes = isinstance(shown, jax.core.Tracer), len(site["fn"].event_shape)
                shape = np.broadcast_shapes(site["fn"].batch_shape, value_shape[: max(0, len(value_shape) - axes)])
                scale = 1 if site["scale"] is None else site["scale"]
                found[name] = {
                    "kind": "factor" if isinstance(inner, Unit) else "observed",
                    "shown": np.broadcast_to(varies or np.asarray(shown), shape),
                    "scaled": isinstance(scale, jax.core.Tracer) or bool(np.any(np.asarray(scale) != 1)),
                    "mask_varies": varies,
                }
                if isinstance(site["value"], jax.core.Tracer) and not isinstance(inner, Unit):
                    observed[name], event_axes[name] = site["value"], axes
                elif not isinstance(inner, Unit):
                    found[name]["values"] = np.array(site["value"])
        return observed, latents

    def at_two_points() -> tuple[dict[str, Any], dict[str, Any]]:
        keys = np.array([[0, 0], [0, 1]], np.uint32)
        try:
            return jax.tree.map(np.asarray, jax.vmap(values_at)(keys))
        except NotImplementedError:  # the model calls code outside JAX, which cannot be mapped
            return {}, {name: np.asarray(value)[np.newaxis] for name, value in values_at(keys[0])[1].items()}

    at_two_points()
    first = {name: fields["values"] for name, fields in found.items() if "values" in fields}
    observed, latents = at_two_points()
    for name, values in first.items():
        check_repeats(name, values, found[name]["values"])
    for name, values in observed.items():
        found[name]["imputed"] = imputed_entries(values, list(latents.values()), event_axes[name])
    example = {name: np.asarray(values[0]) for name, values in latents.items()}
    return {name: Site(**fields) for name, fields in found.items()}, example


class Pointwise:
    """The log-likelihood of one set of the model's arguments."""

    def __init__(self, model: Any, args: tuple[Any, ...], kwargs: dict[str, Any], log_lik: Any) -> None:
        import jax

        self._model, self.args, self.kwargs = model, args, kwargs
        self.sites, self.example = _sites(model, args, kwargs)
        self.kept, self.remarks = observations(self.sites, log_lik, "NumPyro")
        check_terms_repeat(self.sites, self.kept, lambda: jax.jit(lambda point: self(point))(self.example))

    def __call__(self, latents: dict[str, Any]) -> Any:
        import jax.numpy as jnp
        from numpyro import handlers

        if missing := [name for name in self.example if name not in latents]:
            raise InputError(
                f"the kernel does not sample {missing[0]}, so the log-likelihood is not known; sum that site out of "
                "the model, as with MixtureSameFamily, or sample it with DiscreteHMCGibbs"
            )
        model = handlers.substitute(self._model, latents)
        trace, terms = handlers.trace(model).get_trace(*self.args, **self.kwargs), []
        for name, kept in self.kept.items():
            site = trace[name]
            values = jnp.ravel(site["fn"].log_prob(site["value"]) if site["type"] == "sample" else site["value"])
            if len(values) != (size := self.sites[name].shown.size):
                raise InputError(f"the sampled values give the site {name} {len(values)} terms, but it has {size}")
            terms.append(values if len(kept) == len(values) else values[kept])
        return jnp.concatenate(terms)


class _NumPyro(SegmentedSampler):
    state_format = "numpyro"

    def __init__(self, kernel: Any, call: ModelCall, warmup: int, segment: int) -> None:
        super().__init__(segment, checks.whole_number(warmup, "warmup", 0), "numpyro")
        self._kernel, self._call = kernel, call
        self.refresh()

    def refresh(self) -> None:
        super().refresh()
        with self.tracing():
            self._log_lik, self._held_out, self.remarks = self._call.scorers(Pointwise)

    def posterior(self) -> Any:
        return numpyro_posterior(self, self._call, self._log_lik)

    def _densities(self, latents: dict[str, Any]) -> dict[str, Any]:
        from numpyro.infer.util import compute_log_probs

        sites = compute_log_probs(self._call.model, self._call.args, self._call.kwargs, latents)[0]
        found = {"log_lik": self._log_lik(latents), **{f"site {name}": total for name, total in sites.items()}}
        return found if self._held_out is None else {**found, "held_out": self._held_out(latents)}

    def probe_point(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return self._log_lik.example

    def density_function(self) -> Callable[[Any], Densities]:
        return self.on_arrays(self._densities)

    def selection(self) -> Selection:
        self.refresh()
        return self.selection_of(self._log_lik, self._log_lik.example)

    def _unstored_sites(self) -> set[str]:
        sites, kept = self._log_lik.sites, self._log_lik.kept
        large = np.inf if self.stores_log_lik else pointwise_size(map(len, kept.values()))
        return {*kept, *(name for name, site in sites.items() if site.shown.size >= large)}

    def build(self) -> Kernel:
        kernel, args, kwargs, unstored = self._kernel, self._call.args, self._call.kwargs, self._unstored_sites()

        def parameters(position: Any) -> dict[str, Any]:
            return dict(kernel.postprocess_fn(args, kwargs)(position))

        def step(state: Any) -> Any:
            state = kernel.sample(state, args, kwargs)
            position = getattr(state, kernel.sample_field)
            params = parameters(position)
            latents = {name: params[name] for name in position}
            held_out = None if self._held_out is None else self._held_out(latents)
            params = {name: values for name, values in params.items() if name not in unstored}
            if hasattr(state, "potential_energy"):
                params["lp__"] = -state.potential_energy
            return state, (*self.stored(self._log_lik(latents), params | _diagnostics(kernel, state)), held_out)

        def densities(position: Any) -> dict[str, Any]:
            params = parameters(position)
            return self._densities({name: params[name] for name in position})

        def start_many(rngs: list[np.random.Generator]) -> Any:
            import jax

            def start(key: Any) -> Any:
                own = copy.deepcopy(kernel)  # a kernel keeps parts of the trace that initializes it
                return own.init(jax.random.wrap_key_data(key, impl=KEY_KIND), self.warmup, None, args, kwargs)

            try:
                states = jax.jit(jax.vmap(start))(np.array([jax.random.key_data(jax_key(rng)) for rng in rngs]))
            except jax.errors.JAXTypeError:  # its start cannot be compiled
                return None
            # Only a start of its own gives NumPyro's message about a model that has no valid point.
            return states if np.isfinite(getattr(states, "potential_energy", 0.0)).all() else None

        return Kernel(
            lambda rng: kernel.init(jax_key(rng), self.warmup, None, args, kwargs),
            step,
            lambda state: getattr(state, kernel.sample_field),
            densities,
            parameters=parameters,
            start_many=start_many,
        )


def numpyro_sampler(
    kernel: Any,
    *args: Any,
    warmup: int = 1000,
    held_out: tuple[Any, ...] | Mapping[str, Any] | None = None,
    log_lik: str | Sequence[str] | None = None,
    segment: int = 50,
    store_log_lik: bool | None = None,
    vectorized: bool | None = None,
    superchain_size: int | None = None,
    **kwargs: Any,
) -> _NumPyro:
    """A sampler from a NumPyro kernel or model.

    Parameters
    ----------
    kernel : NumPyro kernel, or a model for NUTS
    *args, **kwargs
        The model's arguments.
    warmup : int
    held_out : tuple or dict, optional
        The model's positional arguments for held-out data, or by name those that differ from the training data's.
    log_lik : str or list of str, optional
        The observed sites, factors and deterministic sites whose terms are the (observation,) log-likelihood. If the
        model has an argument of this name, the value goes to the model instead.
    segment : int
        Draws in each compiled call.
    store_log_lik : bool, optional
        If False, draws hold parameters only. `run` then computes the log-likelihood on demand, and the sampler's
        `on_demand()` gives the same function for other calls.
    vectorized : bool, optional
        Under `run`, the chains that start together advance as one array. `Policy(min_chains=...)` sets their number.
    superchain_size : int, optional
        So many vectorized chains share each starting point, and are judged by nested R-hat.
        Like `log_lik`, each of the last three options goes to a model that has an argument of its name.

    Returns
    -------
    sampler
        For `run`, or for `ChainWriter.record`.
    """
    infer = require("numpyro.infer", "numpyro")
    kernel = kernel if hasattr(kernel, "postprocess_fn") else infer.NUTS(kernel)
    if getattr(kernel, "model", None) is None:
        raise InputError("the kernel needs a NumPyro model, not only a potential function, to give a log-likelihood")
    given = {"store_log_lik": store_log_lik, "vectorized": vectorized, "superchain_size": superchain_size}
    ours = {name: value for name, value in given.items() if value is not None}
    kwargs |= {name: ours.pop(name) for name in list(ours) if has_argument(kernel.model, name)}
    sampler = _NumPyro(kernel, ModelCall.of(kernel.model, args, kwargs, held_out, log_lik), warmup, segment)
    sampler.set_storing(ours.get("store_log_lik", True))
    sampler.set_vectorized(ours.get("vectorized", False), ours.get("superchain_size", 1))
    warned(sampler.remarks)
    return sampler
