"""A do-mpc MPC runs a reactor on a fast temperature and a slow, late concentration assay."""

import warnings

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

from mrest_plugin import MultirateMHE

with warnings.catch_warnings(action="ignore"):  # do-mpc lists its optional features
    import do_mpc
warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")

STEP, STEPS, PERIOD, DELAY = 0.1, 300, 20, 15  # minutes; the assay's period and delay in steps
X0, NOISE = np.array([0.877, 324.5]), np.array([0.005, 0.1])

# An ordinary do-mpc model. Temperature alone cannot tell a richer feed from a better catalyst.
model = do_mpc.model.Model("continuous")
c, T = model.set_variable("_x", "c"), model.set_variable("_x", "T")
coolant = model.set_variable("_u", "coolant")
feed, activity = model.set_variable("_p", "feed"), model.set_variable("_p", "activity")
rate = activity * 7.2e10 * ca.exp(-8750 / T) * c
model.set_rhs("c", feed - c - rate, process_noise=True)
model.set_rhs("T", 350 - T + 209 * rate + 2.09 * (coolant - T), process_noise=True)
model.set_meas("c_lab", c)
model.set_meas("T", T)
model.setup()


def make_estimator() -> MultirateMHE:
    mhe = MultirateMHE(model, ["feed", "activity"])  # in place of do_mpc.estimator.MHE
    mhe.settings.n_horizon, mhe.settings.t_step = 10, STEP  # shorter than the delay: no matter
    mhe.set_covariances(P0=[1e-3, 1.0], Q=[1e-5, 0.1], R=NOISE**2, P_p=0.01, Q_p=3e-6)
    mhe.setup()
    mhe.x0, mhe.p_est0 = X0, np.ones(2)
    mhe.set_initial_guess()
    return mhe


# The plant: its feed is richer than the estimator thinks and swings, and its catalyst decays.
simulator = do_mpc.simulator.Simulator(model)
simulator.settings.t_step = STEP
plant = simulator.get_p_template()
simulator.set_p_fun(lambda t: plant(ca.vertcat(1.08 + 0.01 * ca.sin(t / 4), 0.9 - 0.002 * t)))
simulator.setup()

# The controller holds the concentration, with the estimated parameters.
mhe, blind = make_estimator(), make_estimator()
mpc = do_mpc.controller.MPC(model)
mpc.settings.n_horizon, mpc.settings.t_step = 10, STEP
mpc.settings.supress_ipopt_output()
mpc.set_objective(lterm=(c - 0.97) ** 2, mterm=(c - 0.97) ** 2)
mpc.set_rterm(coolant=1e-3)
mpc.bounds["upper", "_x", "T"] = 328.0
estimated = mpc.get_p_template(1)
mpc.set_p_fun(lambda t: estimated(mhe.p_est0.cat))
mpc.setup()
mpc.x0, mpc.u0, simulator.x0 = X0, 300.0, X0
mpc.set_initial_guess()

rng, x, assays, log = np.random.default_rng(0), X0, {}, []
for k in range(1, STEPS + 1):
    u = mpc.make_step(x)
    c_lab, T_now = simulator.make_step(u, v0=rng.normal(0, NOISE)[:, None]).ravel()
    if k % PERIOD == 0:
        assays[k] = c_lab  # the sample goes to the laboratory
    if k - DELAY in assays:  # and its result comes back
        mhe.add_measurement({"c_lab": assays[k - DELAY]}, t=(k - DELAY) * STEP)
    x = mhe.make_step({"T": T_now}, u=u)
    x_blind = blind.make_step({"T": T_now}, u=u)
    log.append([k * STEP, float(simulator.x0["c"]), x[0, 0], mhe.P[0, 0] ** 0.5, x_blind[0, 0]])

t, truth, estimate, deviation, without = np.transpose(log)
for label, values in (("with the assays", estimate), ("temperature alone", without)):
    print(f"Concentration RMSE, {label}: {np.sqrt(np.mean((values - truth) ** 2)):.4f} kmol/m3")

_, ax = plt.subplots(figsize=(8, 4.2), layout="constrained")
ax.plot(t, truth, "k", label="truth")
ax.plot(t, estimate, "C0", label="estimate, with two standard deviations")
ax.fill_between(t, estimate - 2 * deviation, estimate + 2 * deviation, color="C0", alpha=0.2, lw=0)
ax.plot(t, without, "--", color="0.5", label="estimate from temperature alone")
sampled, results = np.transpose([item for item in assays.items() if item[0] + DELAY <= STEPS])
ax.hlines(results, sampled * STEP, (sampled + DELAY) * STEP, "C3", lw=1)
ax.plot(sampled * STEP, results, "C3o", ms=5, label="assay sampled")
ax.plot((sampled + DELAY) * STEP, results, "C3>", ms=5, label="result arrives")
ax.set(xlabel="time, min", ylabel="concentration, kmol/m³")
ax.legend(ncols=2, fontsize="small")
plt.savefig("quickstart.png", dpi=110)
print("Saved quickstart.png")
