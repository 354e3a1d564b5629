"""Imports go one way, the hosts' internals stay in their modules, and the exports are whole."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import mrest_plugin

PACKAGE = Path(mrest_plugin.__file__).parent
LAYERS = ["core", "models", "solver", "filters", "mhe", "logs", "running", "analysis", "plants"]
MODULES = sorted(PACKAGE.glob("*/**/*.py"))


def imports(path):
    """Yield the absolute name of everything that a module imports, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parts = path.relative_to(PACKAGE.parent).parts
            base = parts[: -node.level] if node.level else []
            for alias in node.names:
                yield ".".join(filter(None, [*base, node.module, alias.name]))


def layer(path):
    return path.relative_to(PACKAGE).parts[0]


def test_a_folder_imports_only_from_those_before_it():
    assert {layer(path) for path in MODULES} == set(LAYERS)
    for path in MODULES:
        allowed = LAYERS[: LAYERS.index(layer(path)) + 1]
        for name in imports(path):
            if name.startswith("mrest_plugin"):
                assert name.split(".")[1] in allowed, f"{path.name} imports {name}"


def test_no_modules_import_each_other_in_a_cycle():
    names = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in MODULES
    }
    names = {name.removesuffix(".__init__"): path for name, path in names.items()}
    graph = {
        name: {found if found in names else found.rpartition(".")[0] for found in imports(path)}
        for name, path in names.items()
    }
    assert "mrest_plugin.filters.base" in graph["mrest_plugin.filters.kalman"]
    TopologicalSorter(graph).prepare()  # raises CycleError, which names the modules


def test_the_core_needs_numpy_and_scipy_alone():
    found = {name.split(".")[0] for path in PACKAGE.glob("core/*.py") for name in imports(path)}
    assert found - sys.stdlib_module_names == {"mrest_plugin", "numpy", "scipy"}


def test_only_the_adapter_imports_do_mpcs_estimator():
    users = [p.name for p in MODULES if any(n.startswith("do_mpc.estimator") for n in imports(p))]
    assert users == ["structures.py"]


@pytest.mark.parametrize("name", mrest_plugin.__all__)
def test_every_export_is_documented(name):
    assert getattr(mrest_plugin, name).__doc__
    assert f"`{name}" in (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")


def run_quietly(code):
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


def test_a_filter_needs_neither_do_mpc_nor_casadi():
    run_quietly("""
import sys
from mrest_plugin import MultirateKalmanFilter
kf = MultirateKalmanFilter(1, 1)
kf.H[:] = 1
kf.predict()
kf.update(1.0, t=0.0)
kf.smooth()
assert not {"do_mpc", "casadi", "pandas"} & sys.modules.keys()
""")


def test_the_mhe_prints_nothing_with_either_solver():
    run_quietly("""
from mrest_plugin import MultirateMHE
from do_mpc.model import Model
model = Model("continuous")
model.set_rhs("x", -model.set_variable("_x", "x"), process_noise=True)
model.setup()
mhe = MultirateMHE(model)
mhe.set_param(n_horizon=2, t_step=1.0)
mhe.set_covariances(P0=1.0, Q=1.0, R=1.0)
mhe.setup()
mhe.x0 = 1.0
mhe.set_initial_guess()
for mhe.settings.solver in ("auto", "ipopt", "auto"):
    mhe.make_step([1.0])
mhe.P, mhe.smooth()
""")
