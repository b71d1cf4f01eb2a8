"""One random run, written in random combinations of layouts and dialects, is read as that run."""

import gzip
import re

import numpy as np
import pandas
import pytest
from loading import load, remarks, run, values

import streamstack as ss

NAMES = ["log_lik[{}]", "log_lik.{}", "log_lik_{}", "log_lik.{}.", "loglik[{}]", "LogLik.{}", "V{}", "X{}", "{}"]
CHAINS = [".chain", "chain", "CHAIN", "Chain", "chain__", "chain_id", "chainID", "Chains"]
COUNTERS = [".iteration", "draw", "ITER", "Iteration", "iter__", "sample", "Step", "index"]


def chain_tables(rng, mu, log_lik, named_only):
    """A frame for each chain, and the words that the warnings must hold."""
    name, said = rng.choice(NAMES[:6] if named_only else NAMES), []
    if rng.random() < 0.3:
        log_lik = [np.insert(own, 1, np.nan, axis=1) for own in log_lik]
        said.append("NaN in every draw")
    if rng.random() < 0.3:
        log_lik = [np.column_stack([own, np.nansum(own, axis=1).round(3)]) for own in log_lik]
        said.append("is a total")
    if rng.random() < 0.3 and not named_only:
        log_lik = [np.column_stack([100 + 7 * np.arange(len(own)), own]) for own in log_lik]
        said.append("counts the draws")
    tables = [pandas.DataFrame(own, columns=[name.format(i + 1) for i in range(own.shape[1])]) for own in log_lik]
    if "lik" in name.lower() and rng.random() < 0.5:
        tables = [table.assign(mu=own[: len(table)]) for table, own in zip(tables, mu, strict=True)]
    return tables, said


def laid_out(rng, layout, tables):
    """The tables to save."""
    if layout == "side by side":
        form = rng.choice(["chain:{c}.{name}", "{name}_chain{c}", "Chain.{c}.{name}"])
        parts = [
            table.rename(columns=lambda name, c=c: form.format(c=c, name=name)) for c, table in enumerate(tables, 1)
        ]
        return [pandas.concat(parts, axis=1)]
    if rng.random() < 0.5:
        tables = [table.reindex(range(max(map(len, tables)))) for table in tables]
    chain, counter = rng.choice(CHAINS), rng.choice(COUNTERS[:-1] if layout == "long" else COUNTERS)
    if layout == "long" or rng.random() < 0.6:
        tables = [table.assign(**{counter: rng.choice([1, 10]) * table.index + 501}) for table in tables]
    if layout == "apart":
        return tables
    words = rng.random() < 0.3
    table = pandas.concat(
        [t.assign(**{chain: "abcd"[c] if words else c + 1}) for c, t in enumerate(tables)], ignore_index=True
    )
    return [table.melt([chain, counter]) if layout == "long" else table]


def saved(rng, table, path):
    kind = rng.choice(["text", "text", "text", "parquet"])
    if kind == "parquet":
        table.to_parquet(path)
        return
    delimiter = rng.choice([",", ";", "\t", " "])
    content = table.to_csv(
        sep=delimiter,
        decimal="," if delimiter == ";" and rng.random() < 0.5 else ".",
        index=delimiter != " " and rng.random() < 0.5,
        na_rep=rng.choice(["NA", "nan", "#N/A", "#NUM!", "-nan(ind)"]),
        quoting=rng.choice([0, 1, 2]).item(),
        lineterminator=rng.choice(["\n", "\r\n", "\r"]).item(),
    )
    content = content.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))
    path.write_bytes(gzip.compress(content, 1) if rng.random() < 0.2 else content)


def check(seed, folder):
    rng = np.random.default_rng(seed)
    mu, full = run(seed, rng.integers(2, 5), rng.integers(24, 40), rng.integers(5, 12))
    log_lik = [own[: rng.choice([len(own), 20])] for own in full]
    layout = rng.choice(["apart", "joined", "side by side", "long"])
    tables, said = chain_tables(rng, mu, log_lik, layout == "long")
    tables = laid_out(rng, layout, tables)
    for index, table in enumerate(tables):
        saved(rng, table, folder / f"{seed}-{index}")
    for source in (folder / f"{seed}-*", tables):
        chains = load(source)
        assert len(chains) == len(log_lik)
        for chain, own in zip(chains, log_lik, strict=True):
            np.testing.assert_array_equal(values(chain), own)
        warnings = [remark for chain in chains for remark in chain.remarks if not re.search("side by side", remark)]
        assert all(words in remarks(chains) for words in said)
        assert all(any(words in warning for words in said) for warning in warnings)


@pytest.mark.parametrize("first", range(0, 120, 30))
def test_a_run_in_any_layout_and_dialect_is_read_as_that_run(tmp_path, first):
    for seed in range(first, first + 30):
        try:
            check(seed, tmp_path)
        except (AssertionError, ss.InputError) as error:
            error.add_note(f"seed {seed}")
            raise
