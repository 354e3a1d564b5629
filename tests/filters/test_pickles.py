"""Pickles of the first release load whole, and new ones name no path inside the package."""

import copy
import io
import pickle
import subprocess
import sys
import threading
from pathlib import Path

import joblib
import numpy as np
import pytest

from mrest_plugin import CheckpointError, MultirateExtendedKalmanFilter, MultirateKalmanFilter
from mrest_plugin.core import pickles
from tests.filters import zoo
from tests.filters.oracle import assert_close, assert_same_estimate
from tests.filters.pickled import BUILDERS, carry_on, mid_run

STORED = Path(__file__).parents[1] / "checkpoints"


class Listing(pickle.Unpickler):
    """Notes the modules that a pickle imports."""

    def __init__(self, data):
        super().__init__(io.BytesIO(data))
        self.modules = set()

    def find_class(self, module, name):
        self.modules.add(module)
        return super().find_class(module, name)


def assert_all_close(seen, expected, tolerance):
    for values, right in zip(seen, expected, strict=True):
        for value, other in zip(values, right, strict=True):
            assert_close(value, other, tolerance)


@pytest.mark.parametrize("kind", BUILDERS)
def test_a_pickle_of_the_first_release_carries_on_as_that_release_did(kind):
    kf, expected = pickle.loads((STORED / f"{kind.replace(' ', '_')}_v1.pickle").read_bytes())
    assert not [name for name in vars(kf) if name not in vars(mid_run(kind))]
    assert_all_close(carry_on(pickle.loads(pickle.dumps(kf))), expected, 1e-8)
    assert_all_close(carry_on(kf), expected, 1e-8)


@pytest.mark.parametrize("kind", BUILDERS)
def test_a_new_pickle_names_only_the_package_itself(kind):
    kf = mid_run(kind)
    listing = Listing(pickle.dumps(kf))
    twin = listing.load()
    assert {name for name in listing.modules if "mrest" in name} == {"mrest_plugin"}
    assert_all_close(carry_on(twin), carry_on(kf), 1e-12)


def test_every_stored_name_is_at_its_home():
    for home, names in pickles.HOMES.items():
        for name in names.split():
            assert pickles.moved_name(name).__module__ == f"mrest_plugin.{home}"


def test_pickle_alone_imports_what_it_needs():
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))[0].t)"
    command = [sys.executable, "-c", code, STORED / "lifted_v1.pickle"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=STORED.parents[1])
    assert result.stdout == "0.5\n", result.stderr


def with_lambdas():
    functions = (lambda x: zoo.HJacobian(x)), (lambda x: zoo.hx(x))
    kf = MultirateExtendedKalmanFilter(2, 3, fx=zoo.fx)
    kf.x = zoo.X0
    for z in zoo.plant(3)[1]:
        kf.predict()
        kf.update(z, *functions)
    return kf, functions


def test_lambdas_of_single_calls_are_left_out_and_recognised_later():
    kf, functions = with_lambdas()
    twin = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(kf))))
    with pytest.raises(CheckpointError, match="hand it to a call first"):
        twin.retract(0, t=1)
    for f in (kf, twin):
        f.update({2: 0.3}, *functions, t=0)
    assert_same_estimate(twin, kf, 0.0)


def test_a_worker_gets_the_lambdas_themselves():
    kf, _ = with_lambdas()
    twin = pickle.loads(pickle.dumps(joblib.wrap_non_picklable_objects(kf, keep_wrapper=False)))
    for f in (kf, twin):
        f.retract(0, t=1)
    assert_same_estimate(twin, kf, 0.0)


class WithHandle(MultirateKalmanFilter):
    def __getstate__(self):
        return {name: value for name, value in vars(self).items() if name != "handle"}

    def __setstate__(self, state):
        vars(self).update(state, handle=None)


def test_a_subclass_with_its_own_getstate_keeps_its_history():
    kf = WithHandle(1, 1, channels=["lab"])
    kf.H, kf.handle = np.eye(1), sys.stdout
    kf.predict()
    twin = pickle.loads(pickle.dumps(kf))
    for f in (kf, twin):
        f.update({"lab": 1.0}, t=0)
    assert_same_estimate(twin, kf, 0.0)
    assert twin.handle is None


@pytest.mark.parametrize("kind", ["local object", "lock", "method"])
def test_what_pickle_refuses_of_a_call_does_not_stop_it(kind):
    class Sensor:
        def hx(self, x, *_):
            return x

    hx, argument = (Sensor().hx, 0) if kind == "method" else (first, Sensor())
    kf = MultirateExtendedKalmanFilter(1, 1)
    kf.predict()
    kf.update(1.0, Hx=hx, hx_args=threading.Lock() if kind == "lock" else argument)
    twin = pickle.loads(pickle.dumps(copy.deepcopy(kf)))
    with pytest.raises(CheckpointError, match="needs"):
        twin.update(2.0, Hx=first, t=0)
    assert_same_estimate(twin, kf, 0.0)


def first(x, *_):
    return x
