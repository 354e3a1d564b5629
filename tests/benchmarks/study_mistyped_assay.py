"""What one assay that is ten times too large costs, with and without a guard."""

import numpy as np
from tests.logs.test_replay import GUARDS, mistyped_trial


def main():
    for kind, guard in GUARDS:
        guarded, unguarded, reported = np.transpose(
            [mistyped_trial(kind, guard, s) for s in range(10)]
        )
        print(
            f"{kind} with {guard}: RMSE rises by at most {guarded.max() - 1:.1%}, and by "
            f"{unguarded.mean() - 1:.1%} on average without; reported in {reported.sum():.0f} of 10"
        )
