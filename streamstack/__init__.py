"""Streaming Bayesian stacking of non-mixing chains.

Names load on first use, so a sampler that only writes imports neither Numba nor Dask.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from streamstack_storage.draws import Block
    from streamstack_storage.store import Store

    from .api.batch import compare, stack
    from .api.driven import Monitor
    from .api.future import leave_future_out
    from .api.jobs import run_chain
    from .api.live import follow_nutpie, run, watch
    from .api.mending import moment_match, refit_loo
    from .api.models import compare_models
    from .api.stan_fits import stan_log_lik
    from .api.updater import Updater
    from .chains.settings import OnDemand
    from .errors import CorruptStoreError, InputError, SamplerError, StoreBusyError
    from .monitor.policy import Policy
    from .report.check_plots import plot_loo_pit, plot_pairs
    from .report.export import export
    from .report.page import write_report
    from .report.plots import plot_density, plot_lpd, plot_pareto_k, plot_weights
    from .result.decision import Decision
    from .result.hierarchical import hierarchical_stacking
    from .result.result import Result
    from .samplers.blackjax import blackjax_sampler
    from .samplers.emcee import emcee_sampler
    from .samplers.lda.consensus import lda_documents, lda_infer
    from .samplers.lda.saved import tomotopy_models
    from .samplers.lda.topics import lda_topics
    from .samplers.numpyro import numpyro_sampler
    from .samplers.pymc import pymc_sampler
    from .samplers.pymc_callback import pymc_callback
    from .samplers.pyro import pyro_sampler
    from .samplers.stan import stan_sampler
    from .samplers.tomotopy import tomotopy_sampler
    from .samplers.torch import torch_sampler
    from .samplers.torch_batches import torch_log_lik
    from .samplers.torch_weights import torch_modules
    from .stats.psis import psis, psis_loo
    from .stats.solver import stacking_weights

_MODULES = {
    "streamstack_storage.draws": ("Block",),
    "streamstack_storage.store": ("Store",),
    ".api.batch": ("compare", "stack"),
    ".api.driven": ("Monitor",),
    ".api.future": ("leave_future_out",),
    ".api.jobs": ("run_chain",),
    ".api.live": ("follow_nutpie", "run", "watch"),
    ".api.mending": ("moment_match", "refit_loo"),
    ".api.models": ("compare_models",),
    ".monitor.policy": ("Policy",),
    ".result.decision": ("Decision",),
    ".result.result": ("Result",),
    ".chains.settings": ("OnDemand",),
    ".api.stan_fits": ("stan_log_lik",),
    ".api.updater": ("Updater",),
    ".errors": ("CorruptStoreError", "InputError", "SamplerError", "StoreBusyError"),
    ".report.export": ("export",),
    ".report.check_plots": ("plot_loo_pit", "plot_pairs"),
    ".report.page": ("write_report",),
    ".report.plots": ("plot_density", "plot_lpd", "plot_pareto_k", "plot_weights"),
    ".samplers.emcee": ("emcee_sampler",),
    ".samplers.blackjax": ("blackjax_sampler",),
    ".samplers.numpyro": ("numpyro_sampler",),
    ".samplers.stan": ("stan_sampler",),
    ".samplers.tomotopy": ("tomotopy_sampler",),
    ".samplers.lda.topics": ("lda_topics",),
    ".samplers.lda.consensus": ("lda_documents", "lda_infer"),
    ".samplers.lda.saved": ("tomotopy_models",),
    ".samplers.pymc": ("pymc_sampler",),
    ".samplers.pymc_callback": ("pymc_callback",),
    ".samplers.pyro": ("pyro_sampler",),
    ".samplers.torch": ("torch_sampler",),
    ".samplers.torch_batches": ("torch_log_lik",),
    ".samplers.torch_weights": ("torch_modules",),
    ".result.hierarchical": ("hierarchical_stacking",),
    ".stats.psis": ("psis", "psis_loo"),
    ".stats.solver": ("stacking_weights",),
}
_PACKAGES = ("bootstrap", "diagnostics", "tempering")
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'streamstack' has no attribute {name!r}")
    globals()[name] = value = getattr(importlib.import_module(_HOMES[name], __name__), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES]
