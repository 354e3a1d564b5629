"""do-mpc reads a discrete model's algebraic state as it was at the start of the step."""

import casadi as ca
import do_mpc
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrest_plugin import sensitivity_matrix
from mrest_plugin.models.dompc.functions import ModelFunctions
from mrest_plugin.models.dompc.lagged import LaggedFunctions

U = np.sin(np.arange(6.0))[:, None]


def curved_model():
    model = do_mpc.model.Model("discrete")
    a, b, z, u = (model.set_variable(f"_{kind}", n) for kind, n in zip("xxzu", "abzu", strict=True))
    model.set_rhs("a", 0.5 * a + 0.3 * b + u)
    model.set_rhs("b", 0.9 * b - 0.2 * z)
    model.set_alg("cubic", z**3 + z - b - u)
    model.set_meas("plain", a)
    model.set_meas("mixed", z * a + z)
    model.setup()
    return model


def simulated(x0):
    plant = do_mpc.simulator.Simulator(curved_model())
    plant.settings.t_step = 1.0
    plant.setup()
    quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "ipopt.tol": 1e-13, "print_time": False}
    plant.discrete_dae_solver = ca.nlpsol("z", "ipopt", plant.discrete_dae_solver.oracle(), quiet)
    plant.x0 = np.array(x0)
    plant.set_initial_guess()
    return np.array([plant.make_step(u[:, None]).ravel() for u in U])


@pytest.mark.parametrize("method", ["direct", "finite_difference"])
def test_sensitivities_are_those_of_the_simulator(method):
    x0 = np.array([1.0, 2.0])
    S = sensitivity_matrix(curved_model(), x0, len(U), u=U, normalisation="none", method=method)
    assert_allclose(S.outputs[1:], simulated(x0), atol=1e-9)
    columns = [(simulated(x0 + h) - simulated(x0 - h)).ravel() / 2e-4 for h in 1e-4 * np.eye(2)]
    assert_allclose(S.matrix[2:], np.transpose(columns), atol=1e-6)


def test_the_long_state_gives_the_simulators_readings_and_exact_jacobians():
    f = LaggedFunctions(ModelFunctions(curved_model(), 1.0))
    x = f.lengthen @ [1.0, 2.0]
    for u, y in zip(U, simulated([1.0, 2.0]), strict=True):
        x = f.step(x, u=u)
        assert_allclose(f.output(x, u=u), y, atol=1e-9)
    assert_allclose(f.step(x, 2.0, u=1), f.step(f.step(x, u=1), u=1))
    moves = 1e-6 * np.eye(3)
    for dt in (0.0, 1.0, 3.0):
        end, F = f.linearise_step(x, dt, u=1)
        assert_allclose(end, f.step(x, dt, u=1))
        assert_allclose(F.T, (f.step(x + moves, dt, u=1) - end) / 1e-6, atol=1e-5)
    y, H = f.linearise_output(x, u=1)
    assert_allclose(H.T, (f.output(x + moves, u=1) - y) / 1e-6, atol=1e-5)
