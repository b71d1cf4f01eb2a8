"""A long chain's diagnostics are carried from update to update, and must still be those of all its draws."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special, stats

import streamstack as ss
from streamstack.result.result import stack_of
from streamstack.stats import diagnostics, growing, ranks
from streamstack_storage.backend import LocalBackend
from support import assert_same_result, fill


def metropolis_like(rng, draws, correlation, moving=0.6):
    series = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.standard_normal(draws))
    return series[np.maximum.accumulate(np.arange(draws) * (rng.random(draws) < moving))]


def plain_bulk_ess(series):
    """Vehtari et al. (2021), sections 3.2 and 4.1, one lag at a time."""
    half = len(series) // 2
    rank = stats.rankdata([series[:half], series[-half:]]).reshape(2, half)
    scores = special.ndtri((rank - 3 / 8) / (2 * half + 1 / 4))
    centred, within = scores - scores.mean(axis=1, keepdims=True), scores.var(axis=1, ddof=1).mean()
    pooled = within * (half - 1) / half + scores.mean(axis=1).var(ddof=1)

    def rho(lag):
        return 1 - (within - np.sum(centred[:, lag:] * centred[:, :-lag]) / (2 * half)) / pooled if lag else 1.0

    pairs, lag = [], 0
    while lag < half - 5 and (pair := rho(lag) + rho(lag + 1)) > 0:
        pairs.append(pair)
        lag += 2
    remainder = rho(lag) if rho(lag) > 0 or rho(lag) + rho(lag + 1) >= 0 else 0.0
    return 2 * half / max(-1 + 2 * np.minimum.accumulate(pairs).sum() + remainder, 1 / np.log10(2 * half))


@pytest.mark.parametrize("moving", [1.0, 0.4])
@pytest.mark.parametrize("correlation", [-0.8, 0.5, 0.98, 0.9999])
def test_the_ess_of_a_growing_series(correlation, moving):
    series, order = metropolis_like(np.random.default_rng(3), 9000, correlation, moving), growing.NO_ORDER
    for draws in (4200, 4201, 4222, 8999):
        order = growing.extended_order(series[:draws], order)
        expected = plain_bulk_ess(series[:draws])
        assert growing.bulk_ess(series[:draws], order) == pytest.approx(expected, rel=1e-9)
        assert diagnostics.bulk_ess(series[:draws, None])[0] == pytest.approx(expected, rel=1e-9)
    assert np.isnan(growing.bulk_ess(np.ones(5000), np.arange(5000, dtype=np.uint32)))


@pytest.mark.parametrize("size", [1, 2, 21, 1000])
def test_quantiles_are_numpys(size):
    values, shares = np.random.default_rng(size).standard_normal((3, size)).round(1), [0.95, 0, 0.05, 0.5, 1]
    assert_allclose(ranks.quantiles(values, shares), np.quantile(values, shares, axis=1), atol=1e-14)


def long_chains(draws):
    rng = np.random.default_rng(1)
    mu = np.array([[metropolis_like(rng, draws, 0.8) for _ in range(12)] for _ in range(2)]).transpose(0, 2, 1)
    mu[0, :60] += np.linspace(40, 0, 60)[:, None]
    return -0.5 * (rng.standard_normal(12) - 0.2 * mu) ** 2


@pytest.mark.parametrize("discard", [0, "auto"])
def test_a_long_chain_that_grows_equals_the_batch_result(store, discard):
    log_lik, updater, seen = long_chains(8300), ss.Updater(store, discard=discard), (0, 0)
    log_lik[1, 8250, 3] = -np.inf
    for lengths in [(2048, 2048), (4500, 4500), (4521, 4521), (4541, 6200), (8200, 8200), (8300, 8300)]:
        fill(store, [own[start:stop] for own, start, stop in zip(log_lik, seen, lengths, strict=True)])
        found, seen = updater.update(), lengths
        expected = ss.stack([own[:stop] for own, stop in zip(log_lik, lengths, strict=True)], discard=discard)
        for result in (found, ss.Updater(store, discard=discard).update()):
            assert_same_result(result, expected)
            for ours, theirs in zip(stack_of(result).entries, stack_of(expected).entries, strict=True):
                assert ours.ess == pytest.approx(theirs.ess, rel=1e-9)
                assert_allclose(ours.trace.moments(ours.length), theirs.trace.moments(ours.length), rtol=1e-9)


def test_an_update_does_not_save_or_load_the_whole_trace_again(store, monkeypatch):
    log_lik, moved = long_chains(20_530)[:1], []
    updater = ss.Updater(fill(store, log_lik[:, :20_500]))
    updater.update()
    fill(store, log_lik[:, 20_500:])
    read, write = LocalBackend._read, LocalBackend._write
    monkeypatch.setattr(LocalBackend, "_read", lambda *a: moved.append(len((raw := read(*a)) or b"")) or raw)
    monkeypatch.setattr(LocalBackend, "_write", lambda *a: moved.append(sum(map(len, a[2]))) or write(*a))
    result = updater.update()
    assert 0 < sum(moved) < 20_500 * 128 / 10
    next(Path(store.path).rglob("sketch-3")).unlink()
    assert_same_result(ss.Updater(store).update(), result)
