"""Match the components of a mixture, or the topics of an LDA, between draws by optimal assignment."""

from dataclasses import dataclass

import numpy as np

_STARTS, _MOST_ROUNDS = 4, 20
# As a share of a feature's whole variance. It keeps one constant feature from overruling all the others.
_LEAST_VARIANCE = 1e-8
# Components about 8 sds apart reach this. Two normal values with a correlation of -1 reach only 1.4.
_NARROWER = 3
_FEWEST_DRAWS = 50


def best_orders(costs: np.ndarray) -> np.ndarray:
    """For (..., wanted, own) costs, the own component that each wanted one gets, at the least cost in all."""
    flat = costs.reshape(-1, *costs.shape[-2:])
    orders = flat.argmin(axis=2)
    contested = np.flatnonzero((np.sort(orders, axis=1) != np.arange(flat.shape[1])).any(axis=1))
    if len(contested):
        from scipy.optimize import linear_sum_assignment

        for at in contested:
            orders[at] = linear_sum_assignment(flat[at])[1]
    return orders.reshape(costs.shape[:-1])


@dataclass(frozen=True, eq=False)
class Reference:
    """Where each component lies: (component, feature) means and variances."""

    means: np.ndarray
    variances: np.ndarray

    def orders(self, features: np.ndarray) -> np.ndarray:
        """For (draw, component, feature) values, each draw's components in the order that is likeliest here."""
        centre = self.means.mean(axis=0)
        values, means = np.where(np.isfinite(features), features - centre, 0.0), self.means - centre
        costs = values**2 @ (1 / self.variances).T - 2 * values @ (means / self.variances).T
        return best_orders(costs.swapaxes(1, 2) + (means**2 / self.variances).sum(axis=1)[:, None])

    def reordered(self, order: np.ndarray) -> "Reference":
        return Reference(self.means[order], self.variances[order])

    def matched_to(self, other: "Reference") -> "Reference":
        """Components may lie many sds apart in two modes, so features are measured by their range over both."""
        scale = np.vstack([self.means, other.means]).var(axis=0) + (self.variances + other.variances).mean(axis=0)
        wide = Reference(other.means, np.broadcast_to(scale, other.means.shape))
        return self.reordered(wide.orders(self.means[None])[0])


def fit_reference(features: np.ndarray) -> Reference:
    """The tightest reference for (draw, component, feature) values, by the k-means iteration of Celeux (1998).

    Its components are numbered as in most of the first draws.
    """
    finite = np.isfinite(features)
    centre = np.where(finite, features, 0.0).sum(axis=(0, 1)) / np.maximum(1, finite.sum(axis=(0, 1)))
    features = np.where(finite, features, centre)
    whole = features.var(axis=(0, 1))
    whole = np.where(whole > (1e-12 * centre) ** 2, whole, np.maximum(1.0, centre**2))

    def settled(reference: Reference) -> Reference:
        last = None
        for _ in range(_MOST_ROUNDS):
            orders = reference.orders(features)
            if last is not None and (orders == last).all():
                break
            matched, last = np.take_along_axis(features, orders[..., None], axis=1), orders
            reference = Reference(matched.mean(axis=0), matched.var(axis=0) + _LEAST_VARIANCE * whole)
        return reference

    # One feature that separates the components may be lost among many that do not. Neighbouring draws mostly keep
    # their labels, so their differences show which features to go by.
    steps = np.median(np.diff(features, axis=0) ** 2, axis=(0, 1)) if len(features) > 1 else whole
    scales = [whole, np.where(steps > 0, steps, whole)]
    pivots = np.linspace(0, len(features) - 1, _STARTS).astype(int)
    starts = [
        Reference(features[pivot], np.broadcast_to(scales[at % 2], features.shape[1:]))
        for at, pivot in enumerate(pivots)
    ]
    best = min(map(settled, starts), key=lambda reference: float(np.log(reference.variances).sum()))
    first = best.orders(features[: max(1, len(features) // 16)])
    votes = (first[:, None, :] == np.arange(first.shape[1])[:, None]).sum(axis=0)
    return best.reordered(best_orders(-votes))


def trade_places(draws: np.ndarray) -> np.ndarray:
    """Of (draw, component, feature) values, the (component, feature) ones that trade values from draw to draw.

    Such values vary far less once they are sorted than they would if each component moved on its own. Labels, and
    shares of a fixed sum, do so by their nature and are passed over.
    """
    if len(draws) < _FEWEST_DRAWS or not np.isfinite(draws).all():
        return np.zeros(draws.shape[1:], bool)

    def widths(values: np.ndarray) -> np.ndarray:
        return np.subtract(*np.quantile(np.sort(values, axis=1), [0.95, 0.05], axis=0))

    narrow = _NARROWER * widths(draws) < widths(np.random.default_rng(0).permuted(draws, axis=0))
    is_free = (draws % 1 != 0).any(axis=(0, 1)) & (draws.sum(axis=1).std(axis=0) > 1e-4 * draws.std(axis=(0, 1)))
    narrow &= is_free & (narrow.sum(axis=0) > 1)
    ranks = draws.argsort(axis=1).argsort(axis=1)
    return np.take_along_axis(narrow[None], ranks, axis=1).mean(axis=0) > 0.5
