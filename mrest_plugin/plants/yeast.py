"""A fed-batch of baker's yeast with overflow metabolism, in grams, litres and hours.

Glucose is taken up at the rate q, for maintenance, then oxidation up to the respiratory capacity,
then fermentation to ethanol. Spare capacity oxidises ethanol and glycerol. With S = mS / V and
E = mE / V:

    q = 1.6 S / (S + 0.1)    qm = min(q, 0.01)    qox = min(q - qm, 0.481)    qred = q - qm - qox
    qe = min(0.2361 E / (E + 0.1) 0.1 / (S + 0.1), (0.164745 - 0.3425 qox) / 1.5274)
    mS' = 200 F - q mX      mX' = mu mX      mE' = (0.4255 qred - qe) mX      V' = F

The kinetics and their values are those of the source of the measured runs (see
docs/measured-plants.md). This project adds a flow `drawn`, which takes broth out for samples, and
three factors that are 1 in the source's model:

- `growth` multiplies mu, and so the biomass yield. The carbon that is spared leaves as CO2.
- `uptake` multiplies qe. It is a state that returns to 1, so that an estimator has a cause at hand
  for the step in CO2 when ethanol runs out earlier or later than modelled.
- `gain` multiplies the off-gas reading.
"""

from __future__ import annotations

from typing import Any

import casadi as ca

from ..core.checks import as_number

STATES = ("mS", "mX", "mE", "V", "uptake")
PARAMETERS = ("growth", "gain")
VOLUME = 0.5
"""Litres at the start."""
FEED = 0.0069
"""Litres an hour, once the feed is on."""
UPTAKE_MEMORY = 3.0
"""Hours in which `uptake` returns to 1."""
_FEED_GLUCOSE = 200.0
_AIR, _PRESSURE, _TEMPERATURE = 30.0, 1.01, 305.15  # L/h, bar, K
_GAS_CONSTANT, _CO2_MASS = 0.08314, 44.01
# The carbon in a gram of biomass, from the balance of the oxidative route.
_CO2_PER_BIOMASS = (1.4657 - 0.5184) / 0.5389


def make_model(rounding: float = 0.002) -> Any:
    """Return the culture as a continuous do-mpc model that is set up.

    Its inputs are the flows ``feed`` and ``drawn``, in L/h. Its channels are ``co2`` in vol % and
    ``biomass``, ``glucose`` and ``ethanol`` in g/L. All states but V have process noise.

    Parameters
    ----------
    rounding : float
        The width, in g/(g h), over which the corners of min() are rounded, since an optimiser
        cannot settle on a corner. 0 gives the equations as they stand.
    """
    from do_mpc.model import Model

    rounding = as_number("rounding", rounding, minimum=0.0)

    def lesser(a: Any, b: Any) -> Any:
        if not rounding:
            return ca.fmin(a, b)
        overlap = ca.fmax(rounding - ca.fabs(a - b), 0)
        return ca.fmin(a, b) - overlap**2 / (4 * rounding)

    model = Model("continuous")
    mS, mX, mE, V, uptake = (model.set_variable("_x", name) for name in STATES)
    growth, gain = (model.set_variable("_p", name) for name in PARAMETERS)
    feed, drawn = (model.set_variable("_u", name) for name in ("feed", "drawn"))

    # Sigma points and iterates go below zero. With |S| there is no pole, and they are drawn back.
    S, E = mS / V, mE / V
    q = 1.6 * S / (ca.fabs(S) + 0.1)
    maintenance = lesser(q, 0.01)
    oxidised = lesser(q - maintenance, 0.4810)
    fermented = q - maintenance - oxidised
    appetite = 0.2361 * E / (ca.fabs(E) + 0.1) * 0.1 / (ca.fmax(S, 0) + 0.1)
    ethanol = uptake * lesser(appetite, (0.164745 - 0.3425 * oxidised) / 1.5274)
    glycerol = 0.21636 * ethanol
    fluxes = ca.vertcat(maintenance, oxidised, fermented, ethanol, glycerol)
    mu = ca.dot(ca.DM([0, 0.5389, 0.05, 0.72, 0.2]), fluxes)
    co2 = ca.dot(ca.DM([1.4657, 0.5184, 0.4329, 0.6449, 1.0821]), fluxes)
    co2 = (co2 + _CO2_PER_BIOMASS * (1 - growth) * mu) * mX / _CO2_MASS

    model.set_rhs("mS", _FEED_GLUCOSE * feed - q * mX - drawn * S, process_noise=True)
    model.set_rhs("mX", growth * mu * mX - drawn * mX / V, process_noise=True)
    model.set_rhs("mE", (0.4255 * fermented - ethanol) * mX - drawn * E, process_noise=True)
    model.set_rhs("V", feed - drawn)
    model.set_rhs("uptake", (1 - uptake) / UPTAKE_MEMORY, process_noise=True)
    model.set_meas("co2", gain * 100 * co2 * _GAS_CONSTANT * _TEMPERATURE / (_AIR * _PRESSURE))
    model.set_meas("biomass", mX / V)
    model.set_meas("glucose", S)
    model.set_meas("ethanol", E)
    model.setup()
    return model
