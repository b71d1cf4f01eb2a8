"""All that we use of NumPyro, Pyro and PyMC for which they have no public name. Each use has a test of its own."""

# ruff: noqa: SLF001

from typing import Any

# What changes in a Pyro kernel as it runs, and bears on its later draws.
PYRO_KERNEL_STATE = ("_t", "_adapter", "_z_last", "_potential_energy_last", "_z_grads_last")


def mask_of(masked_distribution: Any) -> Any:
    """In NumPyro or Pyro."""
    return masked_distribution._mask


def max_tree_depth(nuts: Any) -> int:
    """In NumPyro or Pyro. NumPyro may have another depth for the warm-up."""
    depth = nuts._max_tree_depth
    return depth[1] if isinstance(depth, tuple) else depth


def pyro_potential_energy(kernel: Any) -> Any:
    """At its last draw. To compute it again would cost a run of the model."""
    return kernel._potential_energy_last


def is_pyro_deterministic(site: dict[str, Any]) -> bool:
    return bool(site["infer"].get("_deterministic"))


def forget_pymc_acceptance_rates(method: Any) -> None:
    """They grow with every draw, and serve only a warning of `pm.sample`."""
    getattr(getattr(method, "step_adapt", None), "_tuned_stats", []).clear()
