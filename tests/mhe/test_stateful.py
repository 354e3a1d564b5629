"""Any sequence of calls leaves the MHE at the batch solution."""

import copy
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule
from numpy.testing import assert_allclose

from mrest_plugin import LateMeasurementError
from tests.mhe.linear import System, assert_equals_batch

VALUES = st.floats(-3, 3, width=16)


class Calls(RuleBasedStateMachine):
    @initialize(
        seed=st.integers(0, 99),
        horizon=st.sampled_from([1, 2, 4]),
        max_delay=st.sampled_from([0.0, 2.0, 7.0]),
        arrival_cost=st.sampled_from(["ekf", "ukf"]),
    )
    def start(self, seed, horizon, max_delay, arrival_cost):
        self.system = System.random(np.random.default_rng(seed), 2, 2, n_p=1, drift=0.01)
        self.options = {"horizon": horizon, "max_delay": max_delay, "arrival_cost": arrival_cost}
        self.mhe = self.system.mhe(**self.options)

    def reachable(self, step):
        return step >= max(len(self.system.inputs) - self.options["max_delay"], 0)

    @rule(
        ys=st.lists(st.tuples(VALUES, VALUES | st.just(np.nan)), min_size=1, max_size=4), u=VALUES
    )
    def step(self, ys, u):
        for y in ys:
            self.system.step(self.mhe, y, u)
        assert_equals_batch(self.system, self.mhe)

    @rule(age=st.integers(0, 9), channel=st.integers(0, 1), value=VALUES)
    def late(self, age, channel, value):
        step = len(self.system.inputs) - age
        if not self.reachable(step):
            with pytest.raises(LateMeasurementError):
                self.mhe.add_measurement({channel: value}, t=step)
        elif (step, channel) not in [reading[:2] for reading in self.system.readings]:
            self.system.late(self.mhe, step, channel, value)

    @rule(choice=st.integers(0, 99))
    def retract(self, choice):
        if recent := [reading for reading in self.system.readings if self.reachable(reading[0])]:
            step, channel, _ = reading = recent[choice % len(recent)]
            self.system.readings.remove(reading)
            self.mhe.retract(f"y{channel}", t=step)

    @precondition(lambda self: self.system.inputs)
    @rule()
    def look_back(self):
        times, xs, _ = self.mhe.smooth()
        assert_allclose(xs, self.system.batch()[0][-len(times) :], atol=1e-6)

    @rule()
    def copy(self):
        self.mhe = copy.deepcopy(self.mhe)

    @rule()
    def restart(self):
        with tempfile.TemporaryDirectory() as folder:
            self.mhe.save_state(Path(folder, "state.npz"))
            self.mhe = self.system.mhe(**self.options)
            self.mhe.load_state(Path(folder, "state.npz"))


TestCalls = Calls.TestCase
TestCalls.settings = settings(max_examples=25, stateful_step_count=25)
