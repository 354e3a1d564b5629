"""Putting sensitivities into comparable units."""

from __future__ import annotations

import numpy as np

from ..core.checks import Array

# A value is never taken as smaller than this share of its typical size.
_FLOOR = 0.1


def magnitudes(values: Array, typical: Array | float = 0.0) -> Array:
    """Return the sizes that relative sensitivities are measured in. They are never zero.

    A size is the absolute value, but at least a tenth of `typical`, so that a reading that
    crosses zero does not swamp all others and a variable that starts at zero keeps its column.
    Where both are zero it is 1.
    """
    sizes = np.maximum(np.abs(values), _FLOOR * np.abs(typical))
    return np.where(sizes > 0, sizes, 1.0)


def normalise(rows: Array, variable_sizes: Array, reading_sizes: Array) -> Array:
    """Return the change of each reading over its size, for a change of each variable by its size.

    The sizes are `magnitudes` for the relative form, or the prior's and the noise's standard
    deviations for a signal-to-noise form.
    """
    return rows * variable_sizes / reading_sizes[:, None]
