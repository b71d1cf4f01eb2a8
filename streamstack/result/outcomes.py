"""What a user's prediction function returns, as (draw, input, ...) arrays: an array, or a SciPy or PyTorch law."""

from typing import Any

import numpy as np

from ..errors import InputError, require

# Probabilities in half precision may miss a sum of 1 by this much.
_ROUNDING = 0.01
_NEEDS_A_LAW = (
    "log densities need a function that returns the outcomes' distribution, such as scipy.stats.norm(loc, scale), "
    "but it returned an array; change it, or leave out observed"
)


class Outcome:
    """In this plainest case, a quantity that each draw fixes."""

    # Of shape (draw, input, class), if the outcome is a class.
    probabilities: np.ndarray | None = None

    def __init__(self, values: np.ndarray) -> None:
        self.mean: np.ndarray = values
        self.variance: np.ndarray | float = 0.0

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        return self.mean

    def log_densities(self, observed: np.ndarray) -> np.ndarray:
        raise NotImplementedError


def _two_classes(chances: np.ndarray) -> np.ndarray | None:
    """None unless there is one chance for each draw and input."""
    is_single = chances.shape[2:] in ((), (1,))
    return np.stack([1 - chances, chances], axis=2).reshape(*chances.shape[:2], 2) if is_single else None


class _Classes(Outcome):
    """An array that comes with observed outcomes holds each class's probability, or that of class 1 of two."""

    probabilities: np.ndarray

    def __init__(self, values: np.ndarray, labels: np.ndarray) -> None:
        super().__init__(values)
        if labels.size != len(labels) or labels.dtype.kind not in "biuf" or (labels % 1 != 0).any() or values.ndim > 3:
            raise InputError(f"{_NEEDS_A_LAW}. For classes, give one integer label for each input")
        chances = values if (binary := _two_classes(values)) is None else binary
        if not ((chances >= 0).all() and (abs(chances.sum(axis=2) - 1) <= _ROUNDING).all()):
            raise InputError(f"{_NEEDS_A_LAW}. For classes, return probabilities that sum to 1, and not logits")
        if len(odd := labels[(labels < 0) | (labels >= chances.shape[2])]):
            raise InputError(f"the labels must lie between 0 and {chances.shape[2] - 1}, but one is {odd[0]:g}")
        self.probabilities = chances

    def log_densities(self, observed: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.probabilities[:, np.arange(len(observed)), observed.ravel().astype(np.int64)])


class _SciPy(Outcome):
    def __init__(self, law: Any, draws: int, inputs: int) -> None:
        self._law, mean = law, np.asarray(law.mean(), np.float64)
        if mean.ndim > 1 and mean.shape[:2] == (draws, 1):  # it does not depend on the inputs
            mean = np.broadcast_to(mean, (draws, inputs, *mean.shape[2:]))
        self.mean, self.variance = mean, law.var()
        if getattr(getattr(law, "dist", None), "name", None) == "bernoulli":
            self.probabilities = _two_classes(mean)

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        return np.asarray(self._law.rvs(size=self.mean.shape, random_state=rng))

    def log_densities(self, observed: np.ndarray) -> np.ndarray:
        return (self._law.logpmf if hasattr(self._law, "logpmf") else self._law.logpdf)(observed[None])


def _from_tensor(tensor: Any) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


class _Torch(Outcome):
    def __init__(self, law: Any, one_draw: bool) -> None:
        self._law, self._axis = law, None if one_draw else ...
        self.mean, self.variance = self._moment("mean"), self._moment("variance")
        laws = require("torch", "torch").distributions
        if isinstance(law, laws.Bernoulli):
            self.probabilities = _two_classes(self.mean)
        elif isinstance(law, laws.Categorical) and self.mean.ndim == 2:
            self.probabilities = _from_tensor(law.probs)[self._axis]

    def _moment(self, name: str) -> np.ndarray:
        try:
            return _from_tensor(getattr(self._law, name))[self._axis]
        except NotImplementedError:
            return np.full(self._law.batch_shape + self._law.event_shape, np.nan)[self._axis]

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        return _from_tensor(self._sample(int(rng.integers(2**63))))[self._axis]

    def _sample(self, seed: int) -> Any:
        torch = require("torch", "torch")
        with torch.random.fork_rng():
            torch.manual_seed(seed)
            return self._law.sample()

    def log_densities(self, observed: np.ndarray) -> np.ndarray:
        torch, like = require("torch", "torch"), self._sample(0)
        return _from_tensor(self._law.log_prob(torch.tensor(observed).to(like)))[self._axis]


def as_array(values: Any) -> np.ndarray:
    return _from_tensor(values) if hasattr(values, "detach") else np.asarray(values)


def outcome_of(returned: Any, draws: int | None, inputs: int) -> Outcome:
    """`draws` is None where the function was given a single draw, and so returned no axis for draws."""
    outcome: Outcome
    if hasattr(returned, "rvs") and hasattr(returned, "var"):
        outcome = _SciPy(returned, draws or 1, inputs)
    elif hasattr(returned, "log_prob") and hasattr(returned, "rsample") and "torch" in str(type(returned).__mro__):
        outcome = _Torch(returned, draws is None)
    elif (values := as_array(returned)).dtype.kind in "biuf":
        outcome = Outcome(values.astype(np.float64)[None if draws is None else ...])
    else:
        raise InputError(
            "the function must return an array of real numbers, or a univariate distribution of scipy.stats, or one "
            f"of torch.distributions, not {type(returned).__name__}"
        )
    if outcome.mean.shape[:2] != (draws or 1, inputs):
        if draws is None:
            raise InputError(
                f"the function returned shape {outcome.mean.shape[1:]} for {inputs} inputs; it must return a tensor or "
                "a torch distribution with one row for each input"
            )
        raise InputError(
            f"the function returned shape {outcome.mean.shape} for {draws} draws and {inputs} inputs; its first two "
            'axes must be (draw, input), so give each scalar parameter a second axis, as in params["sigma"][:, None]'
        )
    return outcome


def scoring(outcome: Outcome, observed: np.ndarray) -> Outcome:
    """The outcome as one that can score what was observed."""
    if type(outcome) is Outcome:
        return _Classes(outcome.mean, observed)
    if observed.shape[1:] != outcome.mean.shape[2:]:
        raise InputError(
            f"each observed outcome has shape {observed.shape[1:]}, but each prediction has shape "
            f"{outcome.mean.shape[2:]}"
        )
    return outcome
