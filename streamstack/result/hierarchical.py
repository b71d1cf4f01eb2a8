"""Hierarchical stacking: weights that vary with the inputs (Yao, "Toward a scalable Bayesian workflow", chapter 9)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from ..errors import InputError, require
from ..stats import checks
from ..stats.diagnostics import split_rhat
from ..stats.pareto import K_LIMIT
from ..stats.psis import psis_loo
from ..stats.solver import Densities, row_blocks
from .result import Result, stack_of
from .subsample import require_all_observations

_CHAINS = 2


def _named(features: Any, kind: str) -> dict[str, np.ndarray]:
    """A dict or data frame of columns, one column, or an (observation, feature) array."""
    if features is None:
        return {}
    if isinstance(features, Mapping) or hasattr(features, "columns"):
        columns = {str(name): np.asarray(features[name]) for name in features}
    else:
        array = np.asarray(features)
        columns = {f"{kind} {index}": column for index, column in enumerate(array.T if array.ndim == 2 else [array])}
    for name, column in columns.items():
        if column.ndim != 1:
            raise InputError(f"the feature {name} must have one value an observation, but has shape {column.shape}")
        if kind == "continuous" and not np.isfinite(checks.real_array(column, f"the feature {name}")).all():
            raise InputError(
                f"the feature {name} is not finite in row {np.argmin(np.isfinite(column))} (counting from 0)"
            )
        if kind == "discrete":
            checks.no_missing_labels(column, f"the feature {name}")
            # 1, 1.0 and "1" are one level: new inputs often come from another reader than the training ones.
            columns[name] = np.array([str(level).removesuffix(".0") for level in column.tolist()])
    return columns


@dataclass(frozen=True)
class _Encoding:
    """Features as the model sees them: cell numbers, and two hinges at the median for each continuous one."""

    levels: dict[str, dict[Any, int]]
    scales: dict[str, tuple[float, float]]

    @classmethod
    def fit(cls, discrete: Any, continuous: Any) -> "_Encoding":
        levels = {
            k: {v: i for i, v in enumerate(dict.fromkeys(c.tolist()))} for k, c in _named(discrete, "discrete").items()
        }
        scales = {k: (float(np.median(c)), float(c.std()) or 1.0) for k, c in _named(continuous, "continuous").items()}
        if not levels and not scales:
            raise InputError("hierarchical stacking needs features: pass discrete=, continuous= or both (--features)")
        return cls(levels, scales)

    def apply(self, discrete: Any, continuous: Any) -> tuple[list[np.ndarray], np.ndarray]:
        """A level that was not in the training data gets the number after the last."""
        cells, numbers = _named(discrete, "discrete"), _named(continuous, "continuous")
        if (set(cells), set(numbers)) != (set(self.levels), set(self.scales)):
            raise InputError(
                f"the weights depend on discrete {list(self.levels)} and continuous {list(self.scales)}; give "
                "just those"
            )
        lengths = {len(column) for column in (*cells.values(), *numbers.values())}
        if len(lengths) > 1:
            raise InputError(f"the features differ in length: {sorted(lengths)}")
        codes = [
            np.array([known.get(v, len(known)) for v in cells[name].tolist()], int)
            for name, known in self.levels.items()
        ]
        centred = [(numbers[name] - median) / sd for name, (median, sd) in self.scales.items()]
        hinges = [np.maximum(side * column, 0) for column in centred for side in (1, -1)]
        return codes, np.array(hinges).reshape(len(hinges), lengths.pop()).T


def _logits(draw: Mapping[str, Any], codes: list[np.ndarray], hinges: np.ndarray) -> Any:
    """Works on one draw or a batch of them, in NumPy or JAX."""
    logits = draw["mean"][..., None, :] + hinges @ (draw["slopes"] * draw["slope_sd"][..., None, :])
    for feature, cells in enumerate(codes):
        logits = logits + (draw[f"cells_{feature}"] * draw[f"cell_sd_{feature}"][..., None, :])[..., cells, :]
    return logits


@dataclass(frozen=True, eq=False, repr=False)
class HierarchicalFit:
    """`weights` is (observation, chain), the posterior mean at the training inputs.

    `lpd_loo` also leaves each observation out of the weights' own fit, by PSIS.
    """

    weights: np.ndarray
    lpd_loo: float
    warnings: list[str]
    _draws: dict[str, np.ndarray]
    _encoding: _Encoding
    _scored: np.ndarray

    def weights_at(self, discrete: Any = None, continuous: Any = None) -> np.ndarray:
        """(input, chain) weights at new inputs. An unseen level gets what the population of levels suggests."""
        return _mean_weights(self._draws, *self._encoding.apply(discrete, continuous), self._scored)

    def lpd(self, lpd: Any, discrete: Any = None, continuous: Any = None) -> np.ndarray:
        """Each new observation's log density, from the chains' own (observation, chain) log densities."""
        weights, lpd = self.weights_at(discrete, continuous), checks.matrix(lpd, "lpd", "observation, chain")
        if lpd.shape != weights.shape:
            raise InputError(f"lpd has shape {lpd.shape}, but these inputs and chains need {weights.shape}")
        return logsumexp(lpd[:, self._scored], b=weights[:, self._scored], axis=1)

    def __repr__(self) -> str:
        means = np.array2string(self.weights.mean(axis=0), precision=3, threshold=12)
        return "\nWarning: ".join(
            [f"HierarchicalFit(mean weights={means}, lpd_loo={self.lpd_loo:.2f})", *self.warnings]
        )


def _weight_draws(
    draws: Mapping[str, np.ndarray], codes: list[np.ndarray], hinges: np.ndarray, rows: slice
) -> np.ndarray:
    return softmax(_logits(draws, [cells[rows] for cells in codes], hinges[rows]), axis=-1)


def _mean_weights(
    draws: Mapping[str, np.ndarray], codes: list[np.ndarray], hinges: np.ndarray, scored: np.ndarray
) -> np.ndarray:
    weights = np.zeros((len(hinges), len(scored)))
    for rows in row_blocks(len(hinges), draws["mean"].size):
        weights[rows, scored] = _weight_draws(draws, codes, hinges, rows).mean(axis=0)
    return weights


def _sample(
    densities: np.ndarray,
    encoding: _Encoding,
    codes: list[np.ndarray],
    hinges: np.ndarray,
    priors: tuple[float, float],
    draws: int,
    seed: int,
) -> tuple[dict[str, np.ndarray], int]:
    numpyro = require("numpyro", "numpyro")
    import jax
    from numpyro.distributions import HalfNormal, Normal

    chains, (mean_scale, sd_scale) = densities.shape[1], priors
    log_densities = np.log(densities)

    def model() -> None:
        # Every chain has a free logit, so that the answer does not depend on which chain comes last.
        draw = {"mean": numpyro.sample("mean", Normal(0, mean_scale).expand([chains]))}
        draw["slope_sd"] = numpyro.sample("slope_sd", HalfNormal(sd_scale).expand([chains]))
        draw["slopes"] = (
            numpyro.sample("slopes", Normal().expand([hinges.shape[1], chains]))
            if hinges.size
            else np.zeros((0, chains))
        )
        for feature, levels in enumerate(encoding.levels.values()):
            draw[f"cell_sd_{feature}"] = numpyro.sample(f"cell_sd_{feature}", HalfNormal(sd_scale).expand([chains]))
            draw[f"cells_{feature}"] = numpyro.sample(f"cells_{feature}", Normal().expand([len(levels) + 1, chains]))
        log_weights = jax.nn.log_softmax(_logits(draw, codes, hinges))
        numpyro.factor("score", jax.nn.logsumexp(log_weights + log_densities, axis=1).sum())

    kernel = numpyro.infer.NUTS(model, target_accept_prob=0.95)
    mcmc = numpyro.infer.MCMC(
        kernel, num_warmup=draws, num_samples=draws, num_chains=_CHAINS, chain_method="vectorized", progress_bar=False
    )
    mcmc.run(jax.random.PRNGKey(seed))
    samples = {name: np.asarray(values, np.float64) for name, values in mcmc.get_samples().items()}
    samples.setdefault("slopes", np.zeros((_CHAINS * draws, 0, chains)))
    return samples, int(mcmc.get_extra_fields()["diverging"].sum())


def hierarchical_stacking(
    lpd: Any,
    discrete: Any = None,
    continuous: Any = None,
    *,
    mean_scale: float = 1.0,
    sd_scale: float = 1.0,
    draws: int = 500,
    seed: int = 0,
) -> HierarchicalFit:
    """Sample partially pooled weights that depend on features, with NumPyro.

    Parameters
    ----------
    lpd : Result or (observation, chain) array
    discrete, continuous : dict, data frame or array, with one row an observation
    mean_scale, sd_scale
        Prior scales of each chain's mean logit, and of how much a feature moves it.
    draws
        Of warm-up and of sampling, in each of two NUTS chains.
    """
    if isinstance(lpd, Result):
        remedy = "leave out subsample, or pass result.subsample.elpd_i and the features at its observations"
        require_all_observations(stack_of(lpd), "hierarchical stacking", remedy)
        if stack_of(lpd).candidates.counts is not None:
            raise InputError("hierarchical stacking takes no observation weights")
        scored = lpd.draws_scored > 0
        lpd = lpd.lfo.elpd_i if lpd.lfo else lpd.elpd_i if lpd.criterion == "loo" else lpd.held_out_i
    else:
        lpd = checks.matrix(lpd, "lpd", "observation, chain")
        scored = np.ones(lpd.shape[1], bool)
    priors = checks.number(mean_scale, "mean_scale", above=0), checks.number(sd_scale, "sd_scale", above=0)
    checks.whole_number(draws, "draws", 20)
    checks.whole_number(seed, "seed", 0)
    encoding = _Encoding.fit(discrete, continuous)
    codes, hinges = encoding.apply(discrete, continuous)
    if len(hinges) != len(lpd):
        raise InputError(f"the features have {len(hinges)} rows, but there are {len(lpd)} observations")
    densities = Densities(lpd, None, columns=np.flatnonzero(scored).tolist())
    samples, divergences = _sample(densities.values, encoding, codes, hinges, priors, draws, seed)

    lpd_loo, high_k, scores = densities.offset, 0, np.zeros(_CHAINS * draws)
    for rows in row_blocks(len(hinges), samples["mean"].size):
        log_lik = np.log((_weight_draws(samples, codes, hinges, rows) * densities.values[rows]).sum(axis=-1))
        loo = psis_loo(log_lik)
        lpd_loo, high_k, scores = (
            lpd_loo + loo.elpd,
            high_k + int((loo.pareto_k > K_LIMIT).sum()),
            scores + log_lik.sum(axis=1),
        )
    warnings = []
    if divergences:
        warnings.append(f"{divergences} of {len(scores)} NUTS draws diverged. If they are many, lower sd_scale.")
    if (rhat := split_rhat(scores)) > 1.05:  # its halves are the two chains
        warnings.append(f"The two NUTS chains disagree (R-hat {rhat:.2f}). Raise draws.")
    if high_k:
        warnings.append(f"{high_k} observations have Pareto k above 0.7, so this lpd_loo is uncertain.")
    return HierarchicalFit(
        _mean_weights(samples, codes, hinges, scored), float(lpd_loo), warnings, samples, encoding, scored
    )
