"""Random do-mpc projects. A seed gives the same project whichever class runs it."""

import pickle

import casadi as ca
import numpy as np

from tests.mhe.linear import new_model


class Dice:
    """Random choices, with a record of the features that they turned on."""

    def __init__(self, seed):
        self.rng, self.features = np.random.default_rng(seed), []

    def maybe(self, feature, chance=0.25):
        if happens := self.rng.random() < chance:
            self.features.append(feature)
        return happens

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def number(self, low=0.5, high=1.5):
        return float(self.rng.uniform(low, high))


def random_model(dice):
    """A stable, mildly nonlinear model around two states, so that its optimum is unique."""
    continuous = dice.maybe("continuous", 0.5)
    symbols = ca.MX if dice.maybe("MX", 0.35) else ca.SX
    model = new_model("continuous" if continuous else "discrete", symbols.__name__)
    new = model.set_variable
    if dice.maybe("unused parameter"):
        new("_p", "spare", (2, 1))
    a, b = new("_x", "a"), new("_x", "b", (2, 1))
    drive, gain = 0.5, 1.0
    if has_input := dice.maybe("input", 0.6):
        drive = drive + new("_u", "u")
    if dice.maybe("unused input"):
        new("_u", "idle")
    if dice.maybe("tvp", 0.5):
        drive = drive + ca.sum1(new("_tvp", "load", dice.pick((1, 1), (2, 1))))
    if dice.maybe("unused tvp"):
        new("_tvp", "setpoint")
    if dice.maybe("parameter", 0.7):
        gain = new("_p", "gain")
    if dice.maybe("vector parameter"):
        drive = drive + 0.2 * ca.dot(new("_p", "mix", (2, 1)), b)
    flow = 0.3 * ca.tanh(a)
    if dice.maybe("algebraic", 0.3):
        flow = new("_z", "flow")
        model.set_alg("flow", flow + 0.1 * flow**3 - 0.3 * a)
    if dice.maybe("constant algebraic", 0.1):
        model.set_alg("level", new("_z", "level") - 2.0)

    def set_rate(name, state, rate, noise):
        model.set_rhs(name, rate if continuous else state + 0.2 * rate, process_noise=noise)

    set_rate("a", a, drive - gain * a + 0.2 * b[0], dice.maybe("noise on a", 0.7))
    set_rate("b", b, ca.vertcat(flow - b[0], b[0] - 0.5 * b[1]), dice.maybe("noise on b", 0.4))
    if dice.maybe("constant rhs"):
        new("_x", "bias")
        model.set_rhs("bias", dice.pick(ca.DM(0), symbols(0.3), symbols.zeros(1)))
    if dice.maybe("partly constant rhs"):
        new("_x", "tail", (3, 1))
        model.set_rhs("tail", ca.vertcat(0, 0.1 * a, 1), process_noise=dice.maybe("noise on tail"))
    if dice.maybe("matrix state", 0.1):
        grid = new("_x", "grid", (2, 2))
        set_rate("grid", grid, b @ b.T - grid, False)

    if has_input or not dice.maybe("default measurements", 0.2):
        _set_measurements(dice, model, symbols, a, b, flow, gain)
    for name, expression in (
        ("aux", gain * a**2 + flow),
        ("constant aux", symbols(2.0)),
        ("sparse aux", _sparse(symbols, a)),
        ("empty aux", symbols(2, 1)),
        ("matrix aux", b @ b.T),
    ):
        if dice.maybe(name):
            model.set_expression(name, expression)
    model.setup()
    return model


def _sparse(symbols, entry):
    vector = symbols(3, 1)
    vector[1] = entry
    return vector


def _set_measurements(dice, model, symbols, a, b, flow, gain):
    exact = "noise on a" in dice.features and dice.maybe("exact channel", 0.15)
    model.set_meas("first", a + 0.1 * ca.sin(a), meas_noise=not exact)
    for name, expression in (
        ("vector channel", b),
        ("mixed channel", gain * b[1] + flow),
        ("constant channel", symbols(1.0)),
        ("sparse channel", _sparse(symbols, b[0])),
    ):
        if dice.maybe(name, 0.3):
            model.set_meas(name, expression)
    if "input" in dice.features:
        noisy = exact or dice.maybe("noisy input", 0.5)
        model.set_meas("u_read", dice.pick(1, 1, 2) * model.u["u"], meas_noise=noisy)


def set_objective(dice, mhe):
    model = mhe.model
    sizes = model.n_x, model.n_v, mhe.n_p_est, model.n_w
    weights = [_weight(dice, size) for size in sizes]
    if model.n_v and "load" in model.tvp.keys() and dice.maybe("weight from tvp"):  # noqa: SIM118
        weights[1] = ca.DM(weights[1]) * (1 + model.tvp["load"][0] ** 2)
    if "gain" in mhe._p_set.keys() and dice.maybe("weight from p"):  # noqa: SIM118
        weights[0] = ca.DM(weights[0]) * model.p["gain"]
    if not dice.maybe("own objective", 0.3):
        mhe.set_default_objective(*weights)
        return
    noise = ca.vertcat(mhe._w.cat, mhe._v.cat)
    stage = ca.sumsqr(noise) + ca.sum1(ca.sqrt(1 + noise**2)) + 0.1 * ca.sum1(noise) ** 2 + 3.0
    moves = ca.vertcat(mhe._x.cat - mhe._x_prev.cat, mhe._p_est.cat - mhe._p_est_prev.cat)
    mhe.set_objective(stage, 4 * ca.sumsqr(moves) + 0.1 * ca.sum1(moves**4))


def _weight(dice, size):
    if not size:
        return None
    diagonal = np.diag(dice.rng.uniform(2, 10, size))
    return dice.pick(diagonal, diagonal + 0.5, ca.DM(diagonal), ca.sparsify(ca.DM(diagonal)))


def choose_settings(dice, mhe):
    settings = mhe.settings
    settings.n_horizon, settings.t_step = dice.pick(1, 2, 3, 4), dice.pick(0.1, 0.3, 1)
    settings.meas_from_data = True
    settings.supress_ipopt_output()
    settings.nlpsol_opts |= {"ipopt.tol": 1e-11, "ipopt.bound_relax_factor": 0, "record_time": True}
    for name, value in (
        ("collocation_type", "legendre"),
        ("collocation_deg", dice.pick(1, 3)),
        ("collocation_ni", 2),
        ("nl_cons_single_slack", True),
        ("store_full_solution", True),
        ("store_lagr_multiplier", False),
        ("store_solver_stats", dice.pick([], ["success"])),
    ):
        if dice.maybe(name):
            setattr(settings, name, value)
    if "continuous" in dice.features and dice.maybe("nl_cons_check_colloc_points"):
        settings.nl_cons_check_colloc_points = True
    if dice.maybe("IPOPT alone", 0.15) and hasattr(settings, "solver"):
        settings.solver = "ipopt"
    for kind, name in (("_x", "a"), ("_x", "b"), ("_u", "u"), ("_z", "flow")):
        if name in getattr(mhe.model, kind).keys() and dice.maybe(f"scaling of {name}"):  # noqa: SIM118
            mhe.scaling[kind, name] = dice.pick(0.2, 5.0)


def set_limits(dice, mhe):
    a, b = mhe.model.x["a"], mhe.model.x["b"]
    if dice.maybe("limit on a"):
        mhe.bounds["upper", "_x", "a"] = 1.0
    if dice.maybe("limit on an entry of b"):
        mhe.bounds["lower", "_x", "b", 1] = 0.55
    if not any("limit" in feature for feature in dice.features):  # or ours bounds more states
        mhe.settings.cons_check_colloc_points = not dice.maybe("bounds between steps only")
    if "gain" in mhe._p_est.keys() and dice.maybe("limit on gain"):  # noqa: SIM118
        mhe.bounds["lower", "_p_est", "gain"] = 0.95
    if "noisy input" in dice.features and dice.maybe("limit on u"):
        mhe.bounds["upper", "_u", "u"] = 0.4
    for name, expression, upper in (
        ("limit on a square", a**2 + 0.1 * b[0], 0.9),
        ("limit on a vector", b, np.array([0.7, 0.8])),
        ("limit with zeros", ca.vertcat(0, b[1]), 0.7),
        ("limit that is constant", type(a)(1.0), 2.0),
        ("limit that is infinite", a, np.inf),
    ):
        if dice.maybe(name, 0.12):
            soft = bool(dice.maybe("soft", 0.5))
            mhe.set_nl_cons(name, expression, upper, soft, dice.number(1, 5), dice.pick(np.inf, 9))


def set_functions(dice, mhe):
    """Give the functions that the model needs. Each notes when it is called."""
    mhe.calls = []
    if mhe.model.n_tvp or dice.maybe("idle tvp_fun"):
        tvp, gaps = mhe.get_tvp_template(), "unused tvp" in dice.features and dice.maybe("NaN tvp")

        def tvp_fun(t):
            mhe.calls.append(("tvp", float(np.ravel(t)[0])))
            tvp.master = ca.DM(0.2 * np.sin(np.ravel(t)[0] + np.arange(tvp.size)))
            if gaps:
                tvp["_tvp", :, "setpoint"] = np.nan
            return tvp

        mhe.set_tvp_fun(tvp_fun)
    if mhe.n_p_set:
        p = mhe.get_p_template()

        def p_fun(t):
            mhe.calls.append(("p", float(np.ravel(t)[0])))
            return p(1 + 0.1 * np.cos(np.ravel(t)[0] + np.arange(p.size)))

        mhe.set_p_fun(p_fun)
    if dice.maybe("own y_fun", 0.2):
        mhe.settings.meas_from_data, y = dice.pick(True, False), mhe.get_y_template()

        def y_fun(t):
            for k, row in enumerate(mhe.data._y[::-1][: mhe.settings.n_horizon]):
                y["y_meas", -1 - k] = row * (1 - 0.02 * k)
            return y

        mhe.set_y_fun(y_fun)


def random_subclass(dice, base):
    """Return `base` with some of its hooks overridden, and names that a project might use."""
    hooks = {name for name in _HOOKS if dice.maybe(f"own {name}", 0.12)}

    class Project(base):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            for name in _OWN_NAMES if "attributes" in hooks else ():
                setattr(self, name, "mine")

        def _prepare_nlp(self):
            super()._prepare_nlp()
            last = self.opt_x_unscaled["_x", -1, -1, "b"]
            if "_prepare_nlp" in hooks:
                self._nlp_obj += ca.sumsqr(last - self.opt_p["_x_prev", "b"])
            if "limit in nlp_cons" in hooks:
                self.nlp_cons.append(last[0] - last[1])
                self.nlp_cons_lb.append(-np.inf * np.ones((1, 1)))
                self.nlp_cons_ub.append(ca.DM(-0.2))

        def _create_nlp(self):
            if "_create_nlp" in hooks:
                self._nlp_obj = 2 * self._nlp_obj + self.opt_x["_x", 0, -1, "a"] ** 2
            super()._create_nlp()

        def _update_bounds(self):
            super()._update_bounds()
            if "limit in _update_bounds" in hooks:
                self.ub_opt_x["_x", -1, -1, "b", 1] = 0.6

        def _check_validity(self):
            super()._check_validity()
            self.calls.append(("validity", 0.0))

        def make_step(self, y0):
            return super().make_step(0.9 * y0 if "make_step" in hooks and type(y0) is ca.DM else y0)

    def solve_edited(self):
        self.opt_p_num["_x_prev", "a"] = 0.5 * self.opt_p_num["_x_prev", "a"] + 0.4
        self.opt_p_num["_y_meas", 0, "first" if "first" in self.model.y.keys() else "a"] *= 0.9  # noqa: SIM118
        self.opt_p_num["_p_est_prev"] *= 1.01
        self.opt_p_num["_p_set"] *= 1.1
        base.solve(self)

    def solve_twice(self):
        base.solve(self)
        self.opt_p_num["_x_prev"] = self.opt_x_num_unscaled["_x", 0, -1]
        base.solve(self)
        self.opt_x_num["_x", -1, -1, "a"] *= 0.99

    def solve_sometimes(self):
        if len(self.data["_y"]) != 3:
            base.solve(self)

    def solve_by_hand(self):
        found = self.S(
            x0=self.opt_x_num,
            p=self.opt_p_num,
            lbx=self._lb_opt_x,
            ubx=self._ub_opt_x,
            lbg=self.nlp_cons_lb,
            ubg=self.nlp_cons_ub,
        )
        self.opt_x_num.master, self.solver_stats = found["x"], self.S.stats()
        self.opt_x_num_unscaled.master = found["x"] * self.opt_x_scaling
        self.opt_aux_num.master = self.opt_aux_expression_fun(self.opt_x_num, self.opt_p_num)
        self.opt_g_num, self.lam_g_num, self.lam_x_num = found["g"], found["lam_g"], found["lam_x"]
        self.flags["initial_run"] = True

    if dice.maybe("own solve", 0.3):
        Project.solve = dice.pick(solve_edited, solve_twice, solve_sometimes, solve_by_hand)
        dice.features.append(Project.solve.__name__)
    return Project


_HOOKS = (
    *("attributes", "_prepare_nlp", "_create_nlp", "make_step"),
    *("limit in nlp_cons", "limit in _update_bounds"),
)
_OWN_NAMES = (
    *("_run", "_window", "_state", "_engine", "_settings", "_parts", "_held", "_estimate", "_aux"),
    *("_clock", "_start", "_call", "_record", "_results", "_channels", "_inputs", "_history"),
    *("P", "selected", "channels", "state_names", "hold", "smooth"),
)


def random_estimator(dice, cls):
    model = random_model(dice)
    names = [name for name in ("mix", "gain", "spare") if name in model.p.keys()]  # noqa: SIM118
    estimated = [name for name in names if dice.maybe(f"{name} estimated", 0.5)]
    mhe = random_subclass(dice, cls)(model, estimated)
    for declare in (choose_settings, set_objective, set_limits, set_functions):
        declare(dice, mhe)
    mhe.setup()
    mhe.x0, mhe.u0 = np.full(model.n_x, 0.6), np.full(model.n_u, 0.2)
    mhe.p_est0 = np.ones(mhe.n_p_est)
    if dice.maybe("late start"):
        mhe.t0 = 7.3
    mhe.set_initial_guess()
    return mhe


def random_reading(dice, mhe):
    y = dice.rng.uniform(0.4, 1.0, mhe.model.n_y)
    shapes = y, y[:, None], y[None], ca.DM(y), ca.DM(y).T, mhe.model.y(y), y.astype("float32")
    return dice.pick(*shapes)


def correct_a_reading(mhe):
    mhe.data._y[-1] *= 0.8


def replace_the_readings(mhe):
    mhe.data._y = mhe.data._y[::-1] * 0.9


def insert_a_reading(mhe):
    mhe.data.update(_y=np.full(mhe.model.n_y, 0.7))


def empty_the_data(mhe):
    mhe.data.init_storage()


def reload_the_data(mhe):
    if mhe.model.symvar_type == "SX":  # CasADi cannot pickle MX symbols
        mhe.data = pickle.loads(pickle.dumps(mhe.data))


def wrap_y_fun(mhe):
    y_fun = mhe.y_fun
    mhe.y_fun = lambda t: (y := y_fun(t))(0.95 * y.cat)


def assign_p_fun(mhe):
    mhe.p_fun = lambda t: mhe.get_p_template()(1.2)


def assign_aux_fun(mhe):
    aux = mhe.opt_aux_expression_fun
    mhe.opt_aux_expression_fun = lambda x, p: aux(x, p) + 1


def set_up_again(mhe):
    if not mhe.n_eps:  # with soft constraints, the host's second set-up fails
        mhe.settings.cons_check_colloc_points = True
        mhe.bounds["lower", "_x", "a"] = -5.0
        mhe.setup()
        mhe.set_initial_guess()


def start_elsewhere(mhe):
    mhe.x0["a"] = 0.9
    mhe.set_initial_guess()


def write_x0_alone(mhe):
    mhe.x0 = mhe.x0.cat * 0.5
    mhe.p_est0 = mhe.p_est0.cat * 1.1


def write_the_solution(mhe):
    mhe.opt_x_num = mhe.opt_x(mhe.opt_x_num.cat)
    mhe.opt_x_num["_x", 1, -1, "a"] = 0.5


def set_the_clock(mhe):
    mhe.t0 = 2


def reset_history(mhe):
    mhe.reset_history()


def stop_storing(mhe):
    mhe.settings.store_full_solution = mhe.settings.store_lagr_multiplier = False


def solve_again(mhe):
    calls = list(mhe.calls)
    mhe.opt_p_num["_x_prev", "a"] = 0.3
    mhe.opt_p_num["_y_meas"] = mhe.model.y(0.6)
    mhe.opt_p_num["_p_set"] = 1.0
    mhe.solve()
    mhe.calls = calls  # before the first step, ours starts its history from the user's functions


ACTIONS = (
    *(correct_a_reading, replace_the_readings, insert_a_reading, empty_the_data, reload_the_data),
    *(wrap_y_fun, assign_p_fun, assign_aux_fun, set_up_again, start_elsewhere, write_x0_alone),
    *(write_the_solution, set_the_clock, reset_history, stop_storing, solve_again),
)
