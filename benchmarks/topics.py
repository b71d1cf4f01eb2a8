"""`ss.run` of tomotopy with no option set, against 30 chains of 2,100 sweeps in plain tomotopy.

python benchmarks/topics.py pride-prejudice.json
python benchmarks/topics.py head500.noblanks.cor

The second file comes with gensim, in gensim/test/test_data. 30% of the tokens are held out, and the monitor never sees
them. Our run is a process of its own, and all its CPU time counts: imports, monitor, workers and the store. Of the long
run, only the building and training count. It needs a Unix system.
"""

import argparse
import itertools
import json
import re
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import tomotopy

from timing import verdict

CHAINS, WARM_UP, SWEEPS, SCORED_EVERY = 30, 100, 2100, 20


def read(path):
    """Each document's words. A text file has a document on each line, and loses its rarest and commonest words."""
    text = Path(path).read_text(encoding="utf-8")
    if path.endswith(".json"):
        data = json.loads(text)
        pairs = itertools.groupby(zip(data["doc"], data["w"], strict=True), lambda pair: pair[0])
        return [[str(word) for _, word in tokens] for _, tokens in pairs]
    documents = [re.findall("[a-z]{3,}", line.lower()) for line in text.split("\n")]
    found_in = Counter(word for words in documents for word in set(words))
    return [[word for word in words if 5 <= found_in[word] <= len(documents) / 3] for words in documents]


def problem(path):
    """A function that builds the model, and each of its documents' held-out words."""
    rng, train, held = np.random.default_rng(0), [], []
    for words in read(path):
        is_held = rng.random(len(words)) < 0.3
        if not is_held.all():
            train.append(list(itertools.compress(words, ~is_held)))
            held.append(list(itertools.compress(words, is_held)))
    known, is_novel = set(itertools.chain(*train)), path.endswith(".json")

    def build(seed):
        """The novel has fixed priors. Other texts have tomotopy's defaults, which tune alpha."""
        model = tomotopy.LDAModel(seed=seed, **({"k": 30, "alpha": 0.1, "eta": 0.1} if is_novel else {"k": 20}))
        if is_novel:
            model.optim_interval = 0
        for words in train:
            model.add_doc(words)
        return model

    return build, [[word for word in words if word in known] for words in held]


def held_out_densities(model, held):
    """A function for the present density of each held-out token, from tomotopy's own estimates."""
    numbers = {word: number for number, word in enumerate(model.used_vocabs)}
    words = np.array([numbers[word] for word in itertools.chain(*held)])
    places, documents = np.repeat(np.arange(len(held)), list(map(len, held))), list(model.docs)

    def densities():
        topics = np.column_stack([model.get_topic_word_dist(topic) for topic in range(model.k)])
        return np.einsum("ij,ij->i", topics[words], np.array([one.get_topic_dist() for one in documents])[places])

    return densities


def long_chain(build, held, seed):
    """Each held-out token's mean density, and the CPU seconds."""
    began = time.process_time()
    model = build(seed)
    model.train(WARM_UP, workers=1)
    seconds, densities, total = time.process_time() - began, held_out_densities(model, held), 0.0
    while model.global_step < SWEEPS:
        began = time.process_time()
        model.train(SCORED_EVERY, workers=1)
        seconds += time.process_time() - began
        total = total + densities().astype(float)
    return total * SCORED_EVERY / (SWEEPS - WARM_UP), seconds


def our_run(path, seed, store):
    """In a process of its own. Held-out tokens are scored with every draw, and that time counts too."""
    import streamstack as ss

    build, held = problem(path)
    sampler = ss.tomotopy_sampler(build, held_out=held)
    result = ss.run(sampler, store, seed=seed, progress=False)
    sweeps = sampler.warmup + sampler.thin * (result.draws + result.discarded)
    print(f"seed {seed}: {result.decision.status}, {len(sweeps)} chains of {sweeps.max()} sweeps", file=sys.stderr)
    print(result.lpd_held_out / len(result.held_out_i))


def timed_run(path, seed):
    with tempfile.TemporaryDirectory() as folder:
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        command = [sys.executable, __file__, path, "--first-seed", str(seed), "--store", f"{folder}/run.zarr"]
        score = float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        size = sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())
    seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    print(f"  {score:.4f} nats a token in {seconds:.1f} CPU seconds; the store has {size / 1e6:.0f} MB", flush=True)
    return score, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("corpus")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=101)
    parser.add_argument("--long-run", type=float, nargs=2, metavar=("SCORE", "SECONDS"), help="if known already")
    parser.add_argument("--store", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.store:
        return our_run(arguments.corpus, arguments.first_seed, arguments.store)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    (build, held), ours, chains = problem(arguments.corpus), [], []
    # The machine's speed wanders, so the long run's chains take turns with our runs.
    for seed, turn in zip(seeds, np.array_split(range(1, CHAINS + 1), len(seeds)), strict=True):
        ours.append(timed_run(arguments.corpus, seed))
        chains += [] if arguments.long_run else [long_chain(build, held, int(chain)) for chain in turn]
    scores, seconds = zip(*ours, strict=True)
    long_score, long_seconds = arguments.long_run or (
        np.log(np.mean([densities for densities, _ in chains], axis=0)).mean(),
        sum(took for _, took in chains),
    )
    print(f"the long run: {long_score:.4f} nats a token in {long_seconds:.1f} CPU seconds")
    verdict("largest share of its CPU time", max(seconds) / long_seconds, at_most=0.15)
    verdict("largest held-out loss, nats a token", long_score - min(scores), at_most=0.005)


if __name__ == "__main__":
    main()
