"""The models that a stack's chains left in their checkpoints."""

import contextlib
import warnings
from typing import Any

import numpy as np

from streamstack_storage.arrays import StoredArray
from streamstack_storage.checkpoints import Checkpoints

from ...chains.chain import Chain
from ...errors import CorruptStoreError, InputError
from ...result.result import Result, stack_of
from ...runs.packing import Unpacker
from ...text.plain import listed
from .model import STATE_FORMAT, Model


def checked(result: Result) -> Result:
    if not isinstance(result, Result):
        raise InputError("topics come from the result of run or stack; for a store, pass ss.stack(store)")
    return result


def _last_model(chain: Chain) -> bytes | None:
    """A killed chain's last checkpoint may date from its burn-in, and is then of no use."""
    stored = next((values.source for values in chain.params.values() if isinstance(values.source, StoredArray)), None)
    if not (stored and chain.record):
        return None
    files = Checkpoints(stored.backend, chain.record.id, chain.name)
    for number in files.numbers():
        with contextlib.suppress(CorruptStoreError):
            file = files.read(number)
            if file and file.content["format"] == STATE_FORMAT and file.draws > chain.discarded:
                return Unpacker(file.payload).state(file.content["state"])["model"]
    return None


def last_models(result: Result) -> tuple[np.ndarray, list[bytes]]:
    """The weights and the saved models of the scored chains, with the heaviest first."""
    stack = stack_of(checked(result))
    scored = sorted(stack.scoring.scored, key=lambda at: -stack.weights[at])
    saved = {at: model for at in scored if (model := _last_model(stack.entries[at].chain))}
    weights = stack.weights[list(saved)]
    if not weights.any():
        raise InputError(
            "the chains have no tomotopy model from after their burn-in; models are kept in the checkpoints that "
            "run and run_chain write for a tomotopy_sampler, so call run on this store, with a higher min_draws"
        )
    if lacking := [stack.names[at] for at in scored if stack.weights[at] and at not in saved]:
        message = f"There is no checkpoint from after the burn-in of {listed(lacking)}, so the other chains are used."
        warnings.warn(f"{message} They hold {weights.sum():.0%} of the weight.", stacklevel=3)
    return weights / weights.sum(), list(saved.values())


def tomotopy_models(result: Result) -> list[tuple[float, Any]]:
    """Each chain's last model, from its checkpoint in the store.

    Parameters
    ----------
    result : Result
        Of a `tomotopy_sampler`.

    Returns
    -------
    list of (float, tomotopy.LDAModel)
        The weight and the model of each scored chain, with the heaviest first. The weights sum to 1. A model holds its
        documents, and can be saved or trained further. Each numbers its topics in its own way.
    """
    return [(float(weight), Model.loaded(saved).lda) for weight, saved in zip(*last_models(result), strict=True)]
