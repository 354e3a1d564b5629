"""True against named faults on the four tanks, for docs/fault-diagnosis.md. About 3 minutes."""

from collections import Counter, defaultdict

from tests.analysis.tank_faults import PLANT_FAULTS, diagnoses, outcome

RUNS = 200
COLUMNS = ("right", "right source", "ambiguous", "unexplained", "nothing", "wrong")


def table(frames, faults=None):
    counts, named = defaultdict(Counter), defaultdict(Counter)
    for seed in range(RUNS):
        for name, answer, found in diagnoses(seed, frames, faults):
            counts[name][outcome(answer, found)] += 1
            if found and found.verdict != "ambiguous":
                named[name][f"{found.kind} {found.source or ''}".strip()] += 1
    print(f"{frames} frames after the onset, {RUNS} runs")
    print(f"  {'':<32}" + "".join(f"{column:>14}" for column in COLUMNS))
    for name, row in counts.items():
        cells = "".join(f"{row[column]:>14}" for column in COLUMNS)
        print(f"  {name:<32}{cells}   {dict(named[name].most_common())}", flush=True)


def main():
    table(40)
    table(200, PLANT_FAULTS)
