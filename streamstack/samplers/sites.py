"""Which entries of a NumPyro or Pyro model's sites are its observations."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from .adapter import chosen_names, scale_remark, single_number_remarks


@dataclass(frozen=True, eq=False)
class Site:
    # "observed", "factor" or "deterministic".
    kind: str
    # Each array has one entry for each term of the site. Those that a mask hides are False in `shown`.
    shown: np.ndarray
    # True where the "observed" value is a latent one, which stands in for a missing value.
    imputed: np.ndarray | bool = False
    scaled: bool = False
    # Its mask depends on the parameters, so no entry can be left out for good.
    mask_varies: bool = False
    # What it observes, unless that depends on the parameters.
    values: np.ndarray | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "values": None}  # the model's arguments hold them already


def same_values(one: np.ndarray | None, other: np.ndarray | None, tolerance: float = 0) -> bool:
    if one is None or other is None or one.shape != other.shape or not {one.dtype.kind, other.dtype.kind} <= {*"biuf"}:
        return False
    return np.allclose(one, other, tolerance, 0, equal_nan=True)


def check_repeats(name: str, values: np.ndarray, again: np.ndarray) -> None:
    """Of what a site observes in two runs of the model at one point."""
    if values.dtype.kind in "biuf" and not same_values(values, again):
        raise _unrepeatable(f"{name} observes other values")


def check_terms_repeat(sites: Mapping[str, Site], kept: Mapping[str, np.ndarray], log_lik: Callable[[], Any]) -> None:
    """A factor or a deterministic site observes no values, so only its terms can show a minibatch or a shuffle."""
    if all(sites[name].kind == "observed" for name in kept):
        return
    ends = np.cumsum([len(positions) for positions in kept.values()])
    for name, terms, again in zip(kept, *(np.split(np.asarray(log_lik()), ends[:-1]) for _ in range(2)), strict=True):
        if not np.allclose(terms, again, 1e-4, 1e-4, equal_nan=True):
            raise _unrepeatable(f"{name} has other terms")


def _unrepeatable(finding: str) -> InputError:
    return InputError(
        f"the site {finding} each time that the model runs, so draws would be scored on different observations; "
        "give it all the data in a fixed order, with no minibatch or shuffle"
    )


def imputed_entries(values: np.ndarray, latents: list[np.ndarray], event_axes: int) -> np.ndarray:
    """Which terms of an observed site hold a latent value. Arrays have a first axis of two random starting points."""
    copied = values[0] != values[1]
    for point in range(2):
        copied &= np.isin(values[point], np.concatenate([[], *(np.ravel(latent[point]) for latent in latents)]))
    return copied.all(axis=tuple(range(-event_axes, 0)))


def observations(sites: Mapping[str, Site], log_lik: Any, library: str) -> tuple[dict[str, np.ndarray], list[str]]:
    """For each site of the log-likelihood, the flat positions of its observations; and what the user should know."""
    if log_lik is None:
        names, remarks = _default_sites(sites, library)
    else:
        names, remarks = chosen_names(log_lik, sites, "observed sites, factors and deterministic sites"), []
    kept = {name: np.flatnonzero(sites[name].shown & np.logical_not(sites[name].imputed)) for name in names}
    if not any(map(len, kept.values())):
        raise InputError(f"every entry of {', '.join(names)} is masked or imputed, so there is no observation to score")
    remarks += single_number_remarks([n for n in names if sites[n].kind != "observed" and sites[n].shown.size == 1])
    return kept, remarks + [remark for name in names for remark in _remarks_on(name, sites[name])]


def _default_sites(sites: Mapping[str, Site], library: str) -> tuple[list[str], list[str]]:
    """A factor of one number, beside other sites, is taken for a penalty. A longer one is taken for observations."""
    counted = [name for name, site in sites.items() if site.kind != "deterministic"]
    if not counted:
        raise InputError(f"the {library} model has no observed site; did you pass its data?")
    factors = [name for name in counted if sites[name].kind == "factor"]
    names = [name for name in counted if name not in factors or sites[name].shown.size > 1] or counted
    remarks = []
    if penalties := [name for name in counted if name not in names]:
        remarks.append(
            f"The log-likelihood leaves out the factors that are single numbers: {', '.join(penalties)}. If they hold "
            f"observations, give their terms unsummed. If they are part of the prior, pass log_lik={names!r}, which "
            "ends this warning."
        )
    observed = [name for name in names if name not in factors]
    if observed and (included := [name for name in names if name in factors]):
        remarks.append(
            f"The log-likelihood counts each term of these factors as an observation: {', '.join(included)}. If they "
            f"are part of the prior, pass log_lik={observed!r}. Otherwise log_lik={names!r} ends this warning."
        )
    return names, remarks


def _remarks_on(name: str, site: Site) -> Iterator[str]:
    if count := np.sum(site.shown & site.imputed):
        yield f"{count} of the {site.shown.size} entries of {name} are imputed, and do not count as observations."
    if site.scaled:
        yield scale_remark(f"site {name}")
    if site.mask_varies:
        yield (
            f"The mask of {name} depends on the parameters, so its masked entries count as observations with a "
            "log-likelihood of 0. Put each observation's log-likelihood in a deterministic site, and name that site "
            "with log_lik=."
        )


def subsampling_error(plate: str) -> InputError:
    return InputError(
        f"the plate {plate} takes a subsample, so draws would be scored on different observations; "
        "remove its subsample_size"
    )
