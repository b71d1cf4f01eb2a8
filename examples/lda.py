"""Stop collapsed Gibbs chains for LDA early, stack them, and show their topics.

python examples/lda.py pride-prejudice.json
python examples/lda.py pride-prejudice.json --sampler gibbs

The first command attaches to tomotopy. The second runs the sampler in this file, which shows what a sampler of your
own must yield. The data file holds one word (`w`) and one document (`doc`) for each token, counted from 1.
"""

import argparse
import functools
import json
from pathlib import Path

import numba
import numpy as np

import streamstack as ss

TOPICS, PRIOR, WARM_UP = 10, 0.1, 100


def load(path):
    """(word, document) pairs: 70% to train on, and 30% that neither sampler nor monitor sees."""
    corpus = json.loads(Path(path).read_text())
    tokens = np.column_stack([corpus["w"], corpus["doc"]]) - 1
    held = np.random.default_rng(0).random(len(tokens)) < 0.3
    return tokens[~held], tokens[held], tokens.max(axis=0) + 1


def tomotopy_sampler(train, test, topics=TOPICS, **options):
    import tomotopy

    def by_document(tokens):
        return [tokens[tokens[:, 1] == document, 0].astype(str).tolist() for document in np.unique(train[:, 1])]

    documents = by_document(train)

    def build(seed):
        model = tomotopy.LDAModel(k=topics, alpha=PRIOR, eta=PRIOR, seed=seed)
        model.optim_interval = 0  # keeps alpha fixed, as the sampler below does
        for words in documents:
            model.add_doc(words)
        return model

    return ss.tomotopy_sampler(build, held_out=by_document(test), **options)


@numba.njit(nogil=True)
def sweep(tokens, topics, by_word, by_document, uniforms):
    """Draw each token's topic anew, and return its collapsed log-likelihood.

    That is the token's density given the topics of all the others, which is also what normalizes its Gibbs step.
    """
    totals, lengths = by_word.sum(axis=0) + PRIOR * len(by_word), by_document.sum(axis=1) + PRIOR * TOPICS
    cumulative, log_lik = np.empty(TOPICS), np.empty(len(tokens), np.float32)
    for token in range(len(tokens)):
        word, document, topic = tokens[token, 0], tokens[token, 1], topics[token]
        by_word[word, topic] -= 1
        by_document[document, topic] -= 1
        totals[topic] -= 1
        mass = 0.0
        for topic in range(TOPICS):
            mass += (by_word[word, topic] + PRIOR) * (by_document[document, topic] + PRIOR) / totals[topic]
            cumulative[topic] = mass
        log_lik[token] = np.log(mass / (lengths[document] - 1))
        topic = topics[token] = np.searchsorted(cumulative, uniforms[token] * mass)
        by_word[word, topic] += 1
        by_document[document, topic] += 1
        totals[topic] += 1
    return log_lik


def gibbs(rng, train, test, sizes, warm_up=WARM_UP):
    topics = rng.integers(TOPICS, size=len(train))
    by_word, by_document = (np.zeros((size, TOPICS)) for size in sizes)
    np.add.at(by_word, (train[:, 0], topics), 1)
    np.add.at(by_document, (train[:, 1], topics), 1)
    for _ in range(warm_up):
        sweep(train, topics, by_word, by_document, rng.random(len(train)))
    while True:
        log_lik = sweep(train, topics, by_word, by_document, rng.random(len(train)))
        phi, theta = by_word + PRIOR, by_document + PRIOR
        phi /= phi.sum(axis=0)
        theta /= theta.sum(axis=1, keepdims=True)
        held_out = np.log(np.einsum("ij,ij->i", phi[test[:, 0]], theta[test[:, 1]]))
        yield log_lik, {}, held_out.astype(np.float32)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("--sampler", choices=["tomotopy", "gibbs"], default="tomotopy")
    parser.add_argument("--store", default="lda.zarr")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--max-draws", type=int)
    arguments = parser.parse_args()
    train, test, sizes = load(arguments.data)

    # The held-out tokens are only scored, to judge the run afterwards.
    if arguments.sampler == "tomotopy":
        sampler = tomotopy_sampler(train, test)
    else:
        sampler = functools.partial(gibbs, train=train, test=test, sizes=sizes)
    result = ss.run(sampler, arguments.store, ss.Policy(max_draws=arguments.max_draws), arguments.seed)
    print(result, result.compare(), sep="\n\n")
    if arguments.sampler == "tomotopy":
        print(f"\n{ss.lda_topics(result, consensus=True)!r}")
    print(f"\n{result.draws.sum()} draws; held out: {result.lpd_held_out / len(result.held_out_i):.4f} nats a token")


if __name__ == "__main__":
    main()
