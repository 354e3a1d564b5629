"""Any sequence of calls, interruptions and restarts."""

import copy
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import mrest_plugin
from mrest_plugin import InputError, LateMeasurementError
from tests.filters.oracle import LinearModel, assert_close
from tests.filters.zoo import everything, make, run

MAX_DELAY = 4
numbers = st.floats(-3, 3)


class AgainstTheBatchSolution(RuleBasedStateMachine):
    @initialize(seed=st.integers(0, 1000))
    def start(self, seed):
        self.model = LinearModel.random(np.random.default_rng(seed))
        self.kf, self.inputs, self.known = self.model.filter(max_delay=MAX_DELAY), [], {}

    @rule(u=st.tuples(numbers, numbers), steps=st.integers(1, 3))
    def predict(self, u, steps):
        for _ in range(steps):
            self.inputs.append(np.array(u))
            self.kf.predict(self.inputs[-1])

    @rule(z=st.dictionaries(st.integers(0, 2), numbers), delay=st.integers(0, MAX_DELAY + 1))
    def update(self, z, delay):
        step = len(self.inputs) - delay
        z = {row: value for row, value in z.items() if (step, row) not in self.known}
        if step < 0 or delay > MAX_DELAY:
            with pytest.raises(LateMeasurementError):
                self.kf.update(z, t=step)
            return
        self.kf.update(z, t=step if delay else None)
        self.known.update({(step, row): value for row, value in z.items()})

    @rule(u=st.tuples(numbers, numbers), z=st.lists(numbers, min_size=3, max_size=3))
    def ordinary_step(self, u, z):
        self.predict(u, 1)
        self.update(dict(enumerate(z)), 0)

    def reachable(self):
        return sorted(key for key in self.known if key[0] >= len(self.inputs) - MAX_DELAY)

    @precondition(reachable)
    @rule(data=st.data())
    def retract(self, data):
        step, row = data.draw(st.sampled_from(self.reachable()))
        self.kf.retract(row, t=step)
        del self.known[step, row]

    @rule(z=st.sampled_from([[1.0], {"nobody": 1.0}, [1.0, np.inf, 0.0], "text"]))
    def refused(self, z):
        with pytest.raises(InputError):
            self.kf.update(z)

    @rule()
    def restart(self):
        with tempfile.TemporaryDirectory() as folder:
            self.kf.save_state(Path(folder, "state.npz"))
            self.kf = self.model.filter(max_delay=MAX_DELAY)
            self.kf.load_state(Path(folder, "state.npz"))

    @invariant()
    def equals_the_batch_solution(self):
        xs, Ps = self.model.batch(self.inputs, self.known)
        assert_close(self.kf.x, xs[-1])
        assert_close(self.kf.P, Ps[-1])
        assert_close(self.kf.smooth()[1], xs[-MAX_DELAY - 1 :])
        assert self.kf.t == len(self.inputs)


TestAgainstTheBatchSolution = AgainstTheBatchSolution.TestCase
TestAgainstTheBatchSolution.settings = settings(max_examples=15, stateful_step_count=20)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("kind", ["kf", "ekf", "ukf", "enkf", "mixed ekf"])
def test_an_exception_in_the_middle_of_a_replay_changes_nothing(kind, error):
    calls_left = [np.inf]

    def project(x):
        calls_left[0] -= 1
        if calls_left[0] < 0:
            raise error
        return x

    kf, spared = run(make(kind, project=project)), run(make(kind, project=project))
    before = everything(kf)
    for call in (lambda: kf.update({"lab": 1.0}, t=0.1), lambda: kf.retract("rate", t=0.1)):
        calls_left[0] = 100 if kind == "enkf" else 5
        with pytest.raises(error):
            call()
        calls_left[0] = np.inf
        assert everything(kf) == before
    for f in (kf, spared):
        f.update({"lab": 1.0}, t=0.1)
    assert everything(kf) == everything(spared)


def interrupt(call, kf, after):
    """Raise KeyboardInterrupt before the package's `after`-th line. Return whether it came."""
    package, lines = str(Path(mrest_plugin.__file__).parent), iter(range(after, -1, -1))

    def trace(frame, event, _):
        if event == "line" and not next(lines):
            raise KeyboardInterrupt
        return trace if frame.f_code.co_filename.startswith(package) else None

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        call(kf)
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(previous)
    return False


@pytest.mark.parametrize(
    "call",
    [
        lambda kf: kf.predict(),
        lambda kf: kf.predict(Q=0.1),
        lambda kf: kf.update(np.ones(3)),
        lambda kf: kf.update({"lab": 1.0}, t=0.2),
        lambda kf: kf.retract("rate", t=0.2),
    ],
)
def test_ctrl_c_at_any_line_leaves_a_call_done_or_not_begun(call):
    def ready():
        kf = copy.copy(start)
        kf.predict()
        return kf

    start = run(make("kf", max_delay=0.2), steps=2)
    done = ready()
    outcomes = [everything(done)]
    call(done)
    outcomes.append(everything(done))
    line = 0
    while interrupt(call, kf := ready(), line):
        assert everything(kf) in outcomes, line
        line += 1
    assert line > 20
