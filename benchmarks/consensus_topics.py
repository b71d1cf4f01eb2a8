"""Consensus topics against gensim's EnsembleLda, on a simulated corpus of ten known topics.

python benchmarks/consensus_topics.py

It needs gensim. Both are asked for the right number of topics and for twice as many, and both tune alpha. A true topic
is recovered if its one-to-one match has a cosine of 0.9 or more. The distance is the mean total variation between the
true topics and their matches, and counts 1 for a topic without a match. CPU time includes that of the workers.
"""

import argparse
import os
import tempfile

import numpy as np
import tomotopy
from scipy.optimize import linear_sum_assignment

import streamstack as ss

TOPICS, WORDS, DOCUMENTS, LENGTH = 10, 500, 400, 80


def simulated(seed):
    """The commonest topic is about five times as common as the rarest."""
    rng = np.random.default_rng(seed)
    topics = rng.dirichlet(np.full(WORDS, 0.05), TOPICS)
    proportions = rng.dirichlet(np.geomspace(0.25, 0.05, TOPICS), DOCUMENTS)
    return topics, [rng.choice(WORDS, LENGTH, p=row @ topics).astype(str).tolist() for row in proportions]


def consensus(documents, k, seed):
    def build(seed):
        model = tomotopy.LDAModel(k=k, seed=seed)
        for words in documents:
            model.add_doc(words)
        return model

    with tempfile.TemporaryDirectory() as folder:
        result = ss.run(ss.tomotopy_sampler(build), f"{folder}/run.zarr", seed=seed, progress=False)
        rows = [row for name, row in ss.lda_topics(result, WORDS, consensus=True).items() if name != "other"]
    return np.array([np.bincount(row["top_words"].astype(int), row["probabilities"], WORDS) for row in rows])


def ensemble_lda(documents, k, seed):
    from gensim.models import EnsembleLda

    corpus = [list(zip(*np.unique(np.array(words, int), return_counts=True), strict=True)) for words in documents]
    options = {"topic_model_class": "lda", "num_models": 8, "passes": 20, "alpha": "auto", "eval_every": None}
    names = {word: str(word) for word in range(WORDS)}
    return EnsembleLda(corpus=corpus, id2word=names, num_topics=k, random_state=seed, **options).get_topics()


def compared(truth, found):
    found = found.reshape(-1, WORDS)
    cosines = truth @ found.T / np.outer(*(np.linalg.norm(one, axis=1) for one in (truth, found)))
    true, match = linear_sum_assignment(-cosines)
    distance = (abs(truth[true] - found[match]).sum() / 2 + TOPICS - len(true)) / TOPICS
    return f"{len(found)} topics, {(cosines[true, match] >= 0.9).sum()} of {TOPICS} recovered, distance {distance:.3f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=101)
    arguments = parser.parse_args()
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
        truth, documents = simulated(seed)
        for k in (TOPICS, 2 * TOPICS):
            for method in (consensus, ensemble_lda):
                began = sum(os.times()[:4])
                found = compared(truth, method(documents, k, seed))
                print(
                    f"seed {seed}, k={k}, {method.__name__}: {found}; {sum(os.times()[:4]) - began:.0f} s", flush=True
                )


if __name__ == "__main__":
    main()
