"""Families of problems for `trust.py`. Each is a function from a random generator to a problem of random size.

A problem knows its posterior: `truths` has the mean and sd of the first parameter in each mode.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import optimize, special, stats

from replay import autoregressive

HELD_OUT = 2000


@dataclass(frozen=True)
class Problem:
    # From a generator, a mode's number, a chain's number and a length, a (draw, parameter) array.
    chain: Callable
    # From draws, the log-likelihood of the training data and of new data.
    log_lik: Callable
    held_out: Callable
    truths: np.ndarray
    # The share of starts that lead to each mode.
    chances: np.ndarray
    chains: int
    draws: int
    # The numbers of the chains that are slow or stuck beside healthy ones, and of those that end early.
    idle: frozenset = frozenset()
    lengths: dict = field(default_factory=dict)
    # Every chain mixes within its mode, so the verdict should be "trusted".
    healthy: bool = True

    def start(self, rng, number, length):
        return self.chain(rng, rng.choice(len(self.chances), p=self.chances), number, length)


def normal(y, mean, sd=1.0):
    return -0.5 * ((y - mean) / sd) ** 2 - np.log(sd) - 0.5 * np.log(2 * np.pi)


def between(rng, low, high):
    return round(np.exp(rng.uniform(np.log(low), np.log(high))))


def _split(log_lik, rows):
    return (lambda theta: log_lik(theta, slice(rows))), (lambda theta: log_lik(theta, slice(rows, None)))


def _pooled(rng, pools, log_lik, rows, chances=None):
    """Each mode is a large sample. A chain picks from one, and repeats its last draw as Metropolis does."""
    rejection = rng.uniform(0, 0.6)

    def chain(rng, mode, _, length):
        picks = rng.integers(len(pools[mode]), size=length)
        return pools[mode][picks[np.maximum.accumulate(np.arange(length) * (rng.random(length) > rejection))]]

    truths = np.array([[pool[:, 0].mean(), pool[:, 0].std()] for pool in pools])
    chances = 0.8 * rng.dirichlet(np.ones(len(pools))) + 0.2 / len(pools) if chances is None else chances
    sizes = between(rng, 6, 24), between(rng, 200, 1000)
    return Problem(chain, *_split(log_lik, rows), truths, chances, *sizes)


def _basins(rng, log_density, barrier=4.0, size=4000):
    """Samples of grid positions, one for each stretch between valleys that a sampler would not cross."""
    inner = log_density[1:-1]
    edges = [0, *(1 + np.flatnonzero((inner < log_density[:-2]) & (inner <= log_density[2:]))), len(log_density)]
    while len(edges) > 2:
        peaks = np.maximum.reduceat(log_density, edges[:-1])
        depths = np.minimum(peaks[1:], peaks[:-1]) - log_density[edges[1:-1]]
        if depths.min() >= barrier:
            break
        del edges[1 + depths.argmin()]
    samples = [a + rng.choice(b - a, size, p=special.softmax(log_density[a:b])) for a, b in itertools.pairwise(edges)]
    return samples, np.diff(edges) / len(log_density)


def regression(rng, idle_share=0.0, correlations=(0.95, 0.99, 0.999), frozen_share=0.0, chains=(4, 16), slowest=None):
    """One normal posterior. Idle chains have these autocorrelations, or never move in a share of the directions.

    `slowest` is every chain's autocorrelation in the first direction.
    """
    size = between(rng, 8 if frozen_share or slowest else 1, 30)
    rows, count, usual = max(3 * size, between(rng, 40, 200)), between(rng, *chains), rng.uniform(0, 0.5)
    x = rng.standard_normal((rows + HELD_OUT, size))
    y = x @ rng.normal(0, 0.3, size) + rng.standard_normal(len(x))
    covariance = np.linalg.inv(x[:rows].T @ x[:rows] + np.eye(size))
    mean, root = covariance @ x[:rows].T @ y[:rows], np.linalg.cholesky(covariance)
    idle = frozenset(rng.permutation(count)[: round(idle_share * count)].tolist())

    def chain(rng, _, number, length):
        is_idle = number % count in idle
        correlation = rng.choice(correlations) if is_idle and not frozen_share else usual
        z = np.column_stack([autoregressive(rng, length, correlation) for _ in mean])
        z[:, 0] = autoregressive(rng, length, slowest) if slowest else z[:, 0]
        frozen = round(frozen_share * size) * is_idle
        z[:, :frozen] = z[0, :frozen]
        return mean + np.einsum("sj,ij->si", z, root)

    def log_lik(beta, part):  # einsum rounds every row alike, so a chain that never moves has one log-likelihood
        return normal(y[part], np.einsum("sj,ij->si", beta, x[part]))

    truths, draws = np.array([[mean[0], root[0, 0]]]), between(rng, 300, 1000)
    beside_healthy = idle if len(idle) < count else frozenset()
    return Problem(
        chain, *_split(log_lik, rows), truths, np.ones(1), count, draws, beside_healthy, healthy=not (idle or slowest)
    )


def unequal_lengths(rng):
    problem = regression(rng, 1.0, (0.8, 0.9), chains=(6, 16))
    return replace(problem, lengths={0: between(rng, 50, 100), 1: between(rng, 50, 100)}, healthy=True)


def many_chains(rng):
    problem = regression(rng, 1.0, (rng.uniform(0, 0.8),), chains=(500, 1000))
    return replace(problem, draws=between(rng, 100, 200), healthy=True)


def outliers(rng):
    """A regression with an unknown sd and up to three gross outliers. It has one mode."""
    rows, size = between(rng, 30, 150), between(rng, 2, 8)
    x = np.column_stack([np.ones(rows + HELD_OUT), rng.standard_normal((rows + HELD_OUT, size - 1))])
    y = x.sum(axis=1) + rng.normal(0, 0.33, len(x))
    wild = rng.integers(1, 4)
    y[:wild] += rng.uniform(2, 8, wild)
    y[rows:] += rng.uniform(2, 8, HELD_OUT) * (rng.random(HELD_OUT) < wild / rows)
    covariance = np.linalg.inv(x[:rows].T @ x[:rows])
    mean = covariance @ x[:rows].T @ y[:rows]
    sd = np.sqrt(np.sum((y[:rows] - x[:rows] @ mean) ** 2) / rng.chisquare(rows - size - 1, (50_000, 1)))
    pool = np.hstack([mean + sd * (rng.standard_normal((len(sd), size)) @ np.linalg.cholesky(covariance).T), sd])
    problem = _pooled(rng, [pool], lambda t, part: normal(y[part], t[:, :-1] @ x[part].T, t[:, -1:]), rows)
    return replace(problem, chains=between(rng, 4, 64))


def spike_and_slab(rng):
    """A block of coefficients is near zero or free, and chains do not switch. One mode lies inside the other."""
    size = between(rng, 4, 20)
    rows = between(rng, 4 * size, 200)
    x = rng.standard_normal((rows + HELD_OUT, size + 2))
    y = x[:, :2].sum(axis=1) + rng.standard_normal(len(x))
    pools = []
    for sd in (0.01, 1.0):
        covariance = np.linalg.inv(x[:rows].T @ x[:rows] + np.diag(np.r_[1, 1, [sd**-2] * size]))
        pools.append(rng.multivariate_normal(covariance @ x[:rows].T @ y[:rows], covariance, 20_000)[:, ::-1])
    return _pooled(rng, pools, lambda beta, part: normal(y[part], beta[:, ::-1] @ x[part].T), rows)


def cauchy_mixture(rng):
    """The data lie at -10 and at 10, and the model is one Cauchy."""
    rows, share = between(rng, 50, 300), rng.uniform(0.35, 0.65)
    y = np.where(rng.random(rows + HELD_OUT) < share, 10, -10) + rng.standard_cauchy(rows + HELD_OUT)

    def log_lik(mu, part):
        return -np.log(np.pi * (1 + (y[part] - mu) ** 2))

    grid = np.linspace(-15, 15, 6001)[:, None]
    samples, _ = _basins(rng, log_lik(grid, slice(rows)).sum(axis=1))
    return _pooled(rng, [grid[sample] for sample in samples], log_lik, rows)


def _sinusoid(rng, frequencies):
    """Nearly daily observations of a period of ten days. Returns the modes, their basins' widths, and the model."""
    rows = between(rng, 30, 55)
    days = np.concatenate([rng.choice(60, rows, replace=False), rng.choice(60, HELD_OUT)])
    t = days - 30 + rng.normal(0, rng.uniform(0.03, 0.08), len(days))
    y = rng.uniform(3, 5) * np.sin(2 * np.pi * t / 10 + 1) + rng.normal(0, 2, len(t))
    phase = 2 * np.pi * frequencies[:, None] * t[:rows]
    x = np.stack([np.sin(phase), np.cos(phase)], axis=-1)
    precision, b = x.transpose(0, 2, 1) @ x / 4 + np.eye(2) / 100, y[:rows] @ x / 4
    mean, root = np.linalg.solve(precision, b[..., None])[..., 0], np.linalg.cholesky(np.linalg.inv(precision))
    samples, widths = _basins(rng, 0.5 * (b * mean).sum(axis=1) - 0.5 * np.linalg.slogdet(precision)[1], barrier=2.0)
    pools = [
        np.column_stack([frequencies[at], mean[at] + (root[at] @ rng.standard_normal((len(at), 2, 1)))[..., 0]])
        for at in samples
    ]

    def log_lik(theta, part):
        phase = 2 * np.pi * theta[:, :1] * t[part]
        return normal(y[part], theta[:, 1:2] * np.sin(phase) + theta[:, 2:] * np.cos(phase), 2.0)

    return pools, widths, log_lik, rows


def aliased_periods(rng):
    pools, _, log_lik, rows = _sinusoid(rng, np.r_[np.arange(0.09, 0.11, 2e-5), np.arange(0.89, 0.91, 2e-5)])
    return _pooled(rng, pools, log_lik, rows)


def many_poor_modes(rng):
    pools, widths, log_lik, rows = _sinusoid(rng, np.arange(0.02, 0.5, 5e-5))
    return replace(_pooled(rng, pools, log_lik, rows, widths), chains=between(rng, 12, 60))


def period_search(rng):
    """So many poor modes that the first chains are likely to miss the true one."""
    pools, widths, log_lik, rows = _sinusoid(rng, np.arange(0.02, 1, 5e-5))
    return _pooled(rng, pools, log_lik, rows, widths)


def change_points(rng):
    """A series with two or three changes of level, and a model with one."""
    rows = between(rng, 60, 250)
    t = np.concatenate([np.sort(rng.random(rows)), rng.random(HELD_OUT)])
    changes = rng.integers(2, 4)
    places = (np.arange(changes) + 1 + rng.uniform(-0.25, 0.25, changes)) / (changes + 1)
    y = rng.uniform(1.5, 3) * (np.searchsorted(places, t) % 2) + rng.standard_normal(len(t))
    before = np.arange(3, rows - 2)
    counts = np.column_stack([before, rows - before]) + 0.01
    sums = np.column_stack([np.cumsum(y[:rows])[before - 1], y[:rows].sum() - np.cumsum(y[:rows])[before - 1]])
    log_density = (0.5 * sums**2 / counts - 0.5 * np.log(counts)).sum(axis=1) + np.log(t[before] - t[before - 1])
    pools = [
        np.column_stack(
            [rng.uniform(t[before[at] - 1], t[before[at]]), rng.normal(sums[at] / counts[at], counts[at] ** -0.5)]
        )
        for at in _basins(rng, log_density, barrier=6.0)[0]
    ]
    return _pooled(rng, pools, lambda p, part: normal(y[part], np.where(t[part] < p[:, :1], p[:, 1:2], p[:, 2:])), rows)


def pendulum(rng):
    """The ODE x'' = -k sin x. Wrong values of k that keep pace for a few swings are bad local modes."""
    rows, steps, step = between(rng, 30, 100), 1000, 0.02
    grid = np.linspace(0.3, 9, 12_000)
    angle, speed, path = np.full(len(grid), 1.5), np.zeros(len(grid)), np.empty((steps, len(grid)), np.float32)
    for moment in range(steps):
        speed -= step * grid * np.sin(angle)
        path[moment] = angle = angle + step * speed
    at, sd = rng.integers(steps, size=rows + HELD_OUT), rng.uniform(0.5, 1.5)
    y = path[at, rng.integers(2000, 8000)] + rng.normal(0, sd, len(at))

    def log_lik(k, part):
        return normal(y[part], path[:, np.searchsorted(grid, k[:, 0])][at[part]].T.astype(float), sd)

    samples, widths = _basins(rng, log_lik(grid[:, None], slice(rows)).sum(axis=1))
    return _pooled(rng, [grid[sample, None] for sample in samples], log_lik, rows, widths)


def _around_peaks(rng, log_density, starts, size):
    """A sample of each peak's surroundings, by importance resampling. Peaks within three sds of another are one."""
    peaks = []
    for fit in sorted((optimize.minimize(lambda t: -log_density(t), start) for start in starts), key=lambda f: f.fun):
        if all((fit.x - peak) @ np.linalg.solve(shape, fit.x - peak) > 9 for peak, shape in peaks):
            steps = 0.02 * np.eye(len(fit.x))
            corners = [(s, t) for s in (1, -1) for t in (1, -1)]
            bends = [
                [sum(s * t * log_density(fit.x + s * a + t * b) for s, t in corners) for a in steps] for b in steps
            ]
            if np.linalg.eigvalsh(hessian := -np.array(bends) / 0.04**2).min() > 0.3:
                peaks.append((fit.x, np.linalg.inv(hessian)))
    for peak, shape in peaks:
        proposal = stats.multivariate_normal(peak, shape, seed=rng)
        draws = proposal.rvs(size)
        ratios = np.array([log_density(theta) for theta in draws]) - proposal.logpdf(draws)
        yield draws, rng.choice(size, 4000, p=special.softmax(np.minimum(ratios, np.quantile(ratios, 0.95))))


def too_few_components(rng):
    """Three to five clusters, and a mixture of two normals with ordered means."""
    rows, centres = between(rng, 60, 200), rng.uniform(5, 8) * np.arange(rng.integers(3, 6))
    y = rng.choice(centres, rows + HELD_OUT) + rng.standard_normal(rows + HELD_OUT)

    def log_lik(theta, part):
        first, second, *log_sds, logit = theta.T[..., None]
        return np.logaddexp(
            special.log_expit(logit) + normal(y[part], first, np.exp(log_sds[0])),
            special.log_expit(-logit) + normal(y[part], second, np.exp(log_sds[1])),
        )

    def log_density(theta):
        return log_lik(theta, slice(rows)).sum() - 0.5 * np.sum((theta[2:] / 2) ** 2)

    sides = [(y[:rows][y[:rows] < cut], y[:rows][y[:rows] > cut]) for cut in (centres[1:] + centres[:-1]) / 2]
    starts = [[a.mean(), b.mean(), np.log(a.std()), np.log(b.std()), np.log(len(a) / len(b))] for a, b in sides]
    return _pooled(rng, [draws[at] for draws, at in _around_peaks(rng, log_density, starts, 1500)], log_lik, rows)


def gaussian_process(rng):
    """Section 6.2 of the paper, on new data from Neal's process: a smooth curve, with 5% outliers."""
    from gaussian_process import marginal

    rows = between(rng, 40, 100)
    x = rng.standard_normal(rows + HELD_OUT // 4)
    noise = np.where(rng.random(len(x)) < 0.05, 1.0, 0.1) * rng.standard_normal(len(x))
    y = 0.3 + 0.4 * x + 0.5 * np.sin(2.7 * x) + 1.1 / (1 + x**2) + noise

    def density(theta, new=None):
        theta = np.clip(theta, -5, 4)
        return marginal(theta, np.full(rows, np.exp(2 * theta[2])), x[:rows], y[:rows], new)

    pools, table = [], []
    for draws, at in _around_peaks(rng, density, [[0, np.log(rho), -1.5] for rho in (0.2, 0.5, 1, 2, 4)], 300):
        pools.append(np.column_stack([draws[at, 1], len(table) + at]))
        table += [np.concatenate(density(theta, (x[rows:], y[rows:]))[1:]) for theta in draws]
    table = np.array(table)
    return _pooled(rng, pools, lambda theta, part: table[:, part][theta[:, 1].astype(int)], rows)


def burn_in(rng):
    """Metropolis from far away. The prior is so strong that chains from one side pass the likelihood's peak."""
    rows = between(rng, 50, 300)
    y, prior = rng.normal(3, 1, rows + HELD_OUT), rows * rng.uniform(0, 2)
    mean, sd = y[:rows].sum() / (rows + prior), (rows + prior) ** -0.5
    distance, right = between(rng, 10, 250), rng.choice([0.0, 0.5, 1.0])

    def chain(rng, _, __, length):
        z, path = distance * rng.uniform(0.7, 1) * (1 if rng.random() < right else -1), np.empty((length, 1))
        for at, (step, level) in enumerate(zip(rng.normal(0, 2.4, length), rng.exponential(size=length), strict=True)):
            path[at] = z = z + step if (z + step) ** 2 - z**2 < 2 * level else z
        return mean + sd * path

    parts = _split(lambda mu, part: normal(y[part], mu), rows)
    return Problem(chain, *parts, np.array([[mean, sd]]), np.ones(1), between(rng, 4, 12), between(rng, 1000, 2000))


def random_features(rng, blind_share=0.0, modes=None, correlation=0.0):
    """Like networks: each mode is an exact regression on a hidden layer of its own, with many high Pareto k.

    Some modes are blind to one input, and predict worse. Each chain has its own mode, unless there are only so many.
    """
    rows, count = between(rng, 60, 200), between(rng, 6, 12)
    x, units = rng.standard_normal((rows + HELD_OUT, 4)), round(rows * rng.uniform(0.5, 1))
    y = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + x[:, 3] * rng.uniform(0.3, 1) + rng.normal(0, 0.3, len(x))
    hidden, posteriors = [], []
    for mode in range(modes or count):
        seen = x * [1, 1, 1, mode >= blind_share * (modes or count)]
        hidden.append(np.maximum(0, seen @ rng.standard_normal((4, units)) + rng.standard_normal(units)))
        own, sd = hidden[-1][:rows], 1.0
        for _ in range(30):  # the sd with the highest marginal likelihood
            covariance = np.linalg.inv(own.T @ own / sd**2 + 4 * np.eye(units))
            mean = covariance @ own.T @ y[:rows] / sd**2
            sd = np.sqrt(np.sum((y[:rows] - own @ mean) ** 2) / (rows - units + 4 * covariance.trace()))
        posteriors.append((mean, np.linalg.cholesky(covariance), sd))

    def chain(rng, _, number, length):
        mean, root, _ = posteriors[mode := number % len(hidden)]
        z = np.column_stack([autoregressive(rng, length, correlation) for _ in mean])
        return np.column_stack([mean + z @ root.T, np.full(length, mode)])

    def log_lik(theta, part):
        mode = int(theta[0, -1])
        return normal(y[part], theta[:, :-1] @ hidden[mode][part].T, posteriors[mode][2])

    return Problem(chain, *_split(log_lik, rows), np.empty((0, 2)), np.ones(1), count, between(rng, 200, 1000))


# The method was tuned on the first half. Faults that the second half showed were mended, and measured on new seeds.
TUNING = {
    "well-mixed chains": regression,
    "a few slow chains": functools.partial(regression, idle_share=0.25),
    "mostly stuck chains": functools.partial(regression, idle_share=0.75, correlations=(1,)),
    "only slow chains": functools.partial(regression, idle_share=1.0, correlations=(0.98, 0.99)),
    "chains stuck in half the directions": functools.partial(regression, idle_share=0.25, frozen_share=0.5),
    "one slow direction": functools.partial(regression, slowest=0.98),
    "500 to 1,000 chains": many_chains,
    "aliased periods": aliased_periods,
    "many poor modes": many_poor_modes,
    "a mixture with too few components": too_few_components,
}
TESTING = {
    "mostly slow chains": functools.partial(regression, idle_share=0.75, correlations=(0.99, 0.999)),
    "a few stuck chains": functools.partial(regression, idle_share=0.25, correlations=(1,)),
    "unequal lengths": unequal_lengths,
    "outliers": outliers,
    "the Cauchy mixture": cauchy_mixture,
    "change points": change_points,
    "an ODE with bad local modes": pendulum,
    "the Gaussian process": gaussian_process,
    "a spike beside a slab": spike_and_slab,
    "stored burn-in": burn_in,
}
FAMILIES = TUNING | TESTING
# Their parameters mean nothing, so only their weights are judged.
FOR_WEIGHTS_ONLY = {
    "random hidden layers": random_features,
    "slow random hidden layers": functools.partial(random_features, correlation=0.9),
    "hidden layers, half of them worse": functools.partial(random_features, blind_share=0.5),
    "three recurring hidden layers": functools.partial(random_features, blind_share=0.5, modes=3),
    "slow hidden layers, half of them worse": functools.partial(random_features, blind_share=0.5, correlation=0.9),
}


def problem_of(family, seed):
    """The problem, and the generator for its chains."""
    rng = np.random.default_rng([seed, *family.encode()])
    return (FAMILIES | FOR_WEIGHTS_ONLY)[family](rng), rng


def finished_run(family, seed):
    """The problem, and each chain's draws."""
    problem, rng = problem_of(family, seed)
    lengths = [problem.lengths.get(number, problem.draws) for number in range(problem.chains)]
    return problem, [problem.start(rng, number, length) for number, length in enumerate(lengths)]
