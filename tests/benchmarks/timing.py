"""Side-by-side timing. The contenders take turns, so that a slow moment hits them all."""

from time import perf_counter

import numpy as np


def take_turns(contenders, rounds, warm_up=5, turn=1):
    """Call each `contender(k)` for k in range(rounds). Return seconds a call, by name.

    A contender makes `turn` calls in a row. With 1, it finds the caches filled by the others.
    """
    seconds = {name: [] for name in contenders}
    for first in range(0, rounds, turn):
        for name, contender in contenders.items():
            for k in range(first, min(first + turn, rounds)):
                start = perf_counter()
                contender(k)
                seconds[name].append(perf_counter() - start)
    return {name: np.array(values[warm_up:]) for name, values in seconds.items()}


def report(case, seconds):
    """Print each median, 99th percentile and worst, and the speed-up over the first."""
    reference = next(iter(seconds.values()))
    print(case)
    for name, values in seconds.items():
        median, tail = np.percentile(values, [50, 99])
        print(
            f"  {name:<34} median {1e3 * median:9.4f} ms  p99 {1e3 * tail:9.4f} ms  "
            f"speed-up {np.median(reference) / median:6.2f} "
            f"(p99 {np.percentile(reference, 99) / tail:6.2f})  "
            f"worst {1e3 * values.max():9.4f} ms",
            flush=True,
        )
