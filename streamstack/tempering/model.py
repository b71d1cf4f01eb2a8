"""A user's model as functions of one flat vector, and the cache of what JAX has compiled for it."""

import hashlib
import uuid
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from ..samplers.blackjax import named_leaves
from ..samplers.jax_tracing import TRACING, program_text

BATCH = 128
_MOST_COMPILED = 24
_COMPILED: OrderedDict[tuple[str, str], Any] = OrderedDict()


@dataclass(frozen=True, eq=False)
class Model:
    # The starting position: a tree of NumPy arrays, on the unconstrained scale.
    init: Any
    # Each takes a position. `describe` gives the draw as the user sees it, and its log-likelihood or None.
    log_densities: Callable[[Any], tuple[Any, Any]]
    describe: Callable[[Any], tuple[Any, Any]]
    remarks: tuple[str, ...] = ()
    # The inverse of `describe`'s first part, where that is not the position itself.
    position_of: Callable[[Any], Any] | None = None

    @cached_property
    def start(self) -> np.ndarray:
        return np.concatenate([leaf.ravel() for _, leaf in named_leaves(self.init)])

    def flattened(self, draws: Any) -> np.ndarray:
        """A tree of (draw, ...) arrays as a user has them, as a (draw, dimension) array of positions."""
        import jax

        given, own = dict(named_leaves(float_tree(draws, "starts"))), dict(named_leaves(self.init))
        if missing := [name for name in own if name not in given]:
            raise InputError(f"starts has no {missing[0]}; it must hold draws of {', '.join(own)}")
        if len({given[name].shape[:1] for name in own}) > 1 or not all(given[name].ndim for name in own):
            raise InputError("each array of starts needs a first axis with one row for each start")
        if self.position_of:
            with TRACING:
                given = jax.jit(jax.vmap(self.position_of))({name: given[name] for name in own})
        for name, leaf in own.items():
            if given[name].shape[1:] != leaf.shape:
                raise InputError(f"a start of {name} has shape {given[name].shape[1:]}, but should have {leaf.shape}")
        return np.hstack([np.reshape(given[name], (len(given[name]), leaf.size)) for name, leaf in own.items()])

    def _position(self, flat: Any) -> Any:
        import jax

        leaves, structure = jax.tree.flatten(self.init)
        ends = np.cumsum([leaf.size for leaf in leaves]).tolist()
        parts = [flat[end - leaf.size : end].reshape(leaf.shape) for leaf, end in zip(leaves, ends, strict=True)]
        return jax.tree.unflatten(structure, parts)

    def densities(self, flat: Any) -> tuple[Any, Any]:
        """The log target and the log base. NaN, as from the log of a negative number, counts as zero density."""
        import jax.numpy as jnp

        values = [jnp.asarray(value, flat.dtype).reshape(()) for value in self.log_densities(self._position(flat))]
        log_target, log_base = (jnp.where(value < jnp.inf, value, -jnp.inf) for value in values)
        return log_target, log_base

    def log_lik_and_target(self, flat: Any) -> dict[str, Any]:
        return {"log_lik": self.describe(self._position(flat))[1], "posterior": self.densities(flat)[0]}

    @cached_property
    def _fingerprint(self) -> str:
        import jax

        def everything(flat: Any) -> Any:
            return self.densities(flat), jax.jacrev(self.densities)(flat), self.describe(self._position(flat))

        text = program_text(everything, self.start)
        return uuid.uuid4().hex if "callback" in text else hashlib.sha256(text.encode()).hexdigest()

    def compiled(self, build: Callable[["Model"], Callable[..., Any]], *arguments: Any) -> Any:
        """`build(self)(*arguments)`, as NumPy arrays. It is compiled once for all equal models."""
        import jax

        if (function := self._own.get(build)) is None:
            with TRACING:
                key = (self._fingerprint, build.__qualname__)
                if key not in _COMPILED:
                    _COMPILED[key] = jax.jit(build(self)).lower(*arguments).compile()
                _COMPILED.move_to_end(key)
                function = self._own[build] = _COMPILED[key]
                if len(_COMPILED) > _MOST_COMPILED:
                    _COMPILED.popitem(last=False)
        return jax.tree.map(np.asarray, function(*arguments))

    @cached_property
    def _own(self) -> dict[Any, Any]:
        return {}

    def in_batches(self, build: Callable[["Model"], Callable[..., Any]], flats: np.ndarray) -> Any:
        """A compiled function of a (batch, dimension) array, for any number of rows."""
        import jax

        padded = np.tile(self.start, (max(1, -(-len(flats) // BATCH)) * BATCH, 1))
        padded[: len(flats)] = flats
        found = [self.compiled(build, batch) for batch in padded.reshape(-1, BATCH, self.start.size)]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(flats)], *found)

    def described(self, flats: np.ndarray) -> tuple[Any, np.ndarray | None]:
        """The tree of (draw, ...) arrays, and the (draw, observation) log-likelihood."""
        return self.in_batches(Model._describer, flats)

    def _describer(self) -> Callable[..., Any]:
        import jax

        return jax.vmap(lambda flat: self.describe(self._position(flat)))

    def target_and_gradient(self, flats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = self.in_batches(Model._differentiator, flats)
        return values.astype(np.float64), gradients.astype(np.float64)

    def _differentiator(self) -> Callable[..., Any]:
        import jax

        return jax.vmap(jax.value_and_grad(lambda flat: self.densities(flat)[0]))


def float_tree(init: Any, name: str = "init") -> Any:
    """`init` as arrays of JAX's present precision. A list of plain numbers is one array."""
    import jax

    def is_numbers(node: Any) -> bool:
        return type(node) is list and bool(node) and all(np.isscalar(one) or is_numbers(one) for one in node)

    try:
        dtype = jax.dtypes.canonicalize_dtype(float)
        tree = jax.tree.map(lambda leaf: np.asarray(leaf).astype(dtype, casting="same_kind"), init, is_leaf=is_numbers)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number, an array or a dict of arrays ({error})") from error
    leaves = jax.tree.leaves(tree)
    if not sum(leaf.size for leaf in leaves) or not all(np.isfinite(leaf).all() for leaf in leaves):
        raise InputError(f"{name} must hold at least one number, and only finite ones")
    return tree


def from_functions(densities: dict[str, Any], init: Any, log_lik: Any) -> Model:
    """`densities` holds the target and then any base, under the names of their arguments."""
    import jax
    import jax.numpy as jnp

    init = float_tree(init)
    for name, function in {**densities, **({} if log_lik is None else {"log_lik": log_lik})}.items():
        if not callable(function):
            raise InputError(f"{name} must be a JAX function of a position, not {type(function).__name__}")
        try:
            found = jax.eval_shape(lambda position, function=function: jnp.asarray(function(position)), init)
        except jax.errors.JAXTypeError as error:
            cause = str(error).splitlines()[0]
            raise InputError(f"JAX cannot trace {name} ({cause}); write it with jax.numpy and jax.scipy") from error
        if name != "log_lik" and found.size != 1:
            raise InputError(f"{name} must return one number, but returns shape {found.shape}; sum its terms")
        if name == "log_lik" and not found.shape:
            raise InputError("log_lik must return one value for each observation, not their sum")
    log_target, *log_base = densities.values()
    return Model(
        init,
        lambda position: (log_target(position), log_base[0](position) if log_base else 0.0),
        lambda position: (position, None if log_lik is None else jnp.ravel(log_lik(position))),
    )
