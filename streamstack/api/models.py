"""Compare several models of the same observations."""

from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from ..result.models import compare_stacks
from ..result.result import Result, stack_of
from ..text.table import Table
from .batch import stack


def compare_models(models: Mapping[str, Any], **options: Any) -> Table:
    """Compare models of the same observations by their leave-one-out scores, and stack the models.

    Parameters
    ----------
    models : dict
        For each model's name, its `Result`, or any source that `stack` takes.
    **options
        Those of `stack`, for the models that are given as sources.

    Returns
    -------
    Table
        A row for each model, the best first: its `lpd_loo`, the `difference` from the best, which is 0 or negative,
        that difference's standard error `se`, and the model's stacking `weight`.

    Examples
    --------
    >>> import numpy as np, streamstack as ss
    >>> rng = np.random.default_rng(0)
    >>> y, noise = rng.normal(size=100), rng.normal(0, 0.1, (4, 400, 1))
    >>> fits = {f"sd {sd}": -0.5 * ((y - y.mean()) / sd - noise) ** 2 - np.log(sd) - 0.919 for sd in (3, 1)}
    >>> list(ss.compare_models(fits))
    ['sd 1', 'sd 3']
    """
    if not isinstance(models, Mapping) or len({str(name) for name in models}) < max(2, len(models)):
        raise InputError(
            'compare_models needs a dict of two or more named models, as in {"a": result_a, "b": result_b}'
        )
    if options and all(isinstance(model, Result) for model in models.values()):
        raise InputError(f"{next(iter(options))} applies to sources, but these are results; give it to ss.stack")
    stacks = {}
    for name, model in models.items():
        try:
            stacks[str(name)] = stack_of(model if isinstance(model, Result) else stack(model, **options))
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
    return compare_stacks(stacks)
