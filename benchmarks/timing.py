"""Timing and reporting that the benchmarks share."""

import os
import time

# Where other programs share the machine, CLOCK=process_time counts only this process's time on the processors.
clock = getattr(time, os.environ.get("CLOCK", "perf_counter"))


def best_times(functions, repeats=5):
    """Each function's best time in seconds. They take turns, so that a slow spell of the machine hits all."""
    best = dict.fromkeys(functions, float("inf"))
    for _ in range(repeats):
        for name, function in functions.items():
            began = clock()
            function()
            best[name] = min(best[name], clock() - began)
    return best


def verdict(label, figure, at_least=None, at_most=None):
    met = figure >= at_least if at_most is None else figure <= at_most
    target = f">= {at_least:.3g}" if at_most is None else f"<= {at_most:.3g}"
    print(f"  {'met ' if met else 'MISS'} {label}: {figure:.3g} (target {target})", flush=True)
