"""One problem, two solvers: the fast path first, and IPOPT where that declines."""

from __future__ import annotations

import hashlib
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np

from ..core.checks import Array
from ..core.errors import SolverError
from . import ipopt
from .budget import Budget
from .fast.path import FastPath
from .programme import Programme, Solution, failure


class Solvers:
    """Each solver is built when it is first needed, since many runs need only one."""

    def __init__(self, programme: Programme, options: dict[str, Any], integer: Array) -> None:
        self._programme, self._options = programme, options
        self._integer = np.zeros(len(programme.quantity), bool)
        self._integer[: len(integer)] = integer
        self._mixed = bool(integer.any())
        self._fast: FastPath | None = None
        self._ipopt: ca.Function | None = None

    def prepare(self, choice: str) -> None:
        """Build what `choice` runs first, and IPOPT too if it has options that may be wrong."""
        if choice == "auto" and not self._mixed:
            self._fast = self._fast or FastPath(self._programme)
        if self._fast is None or self._options.keys() - ipopt.QUIET.keys():
            self._ipopt = ipopt.make_solver(self._programme, self._options, self._integer)

    @property
    def ipopt(self) -> ca.Function:
        if self._ipopt is None:
            self._ipopt = ipopt.make_solver(self._programme, self._options, self._integer)
        return self._ipopt

    @ipopt.setter
    def ipopt(self, solver: ca.Function) -> None:
        self._ipopt = solver

    def solve(
        self,
        choice: str,
        start: Solution,
        parameters: Array,
        bounds: Array,
        stated_once: Array,
        budget: Budget | None = None,
    ) -> tuple[Solution, dict[str, Any]]:
        """Return where the solvers ended and their statistics, which say if that is a solution.

        `choice` is "fast", "ipopt", or "auto" for one after the other. IPOPT takes all `bounds`,
        which keep its iterates where the model is defined. The fast path takes the equivalent
        `stated_once`. The "cost" among the statistics is infinite if `start` itself comes back.
        """
        began, budget = perf_counter(), budget or Budget(patient=True)
        parameters = np.where(parameters == parameters, parameters, 0.0)
        solution, stats = start, failure("the model has integer inputs")
        if choice != "ipopt" and not self._mixed:
            self._fast = self._fast or FastPath(self._programme)
            solution, stats = self._fast.solve(start, parameters, bounds, stated_once, budget)
        stats["solver"] = "ipopt" if choice == "ipopt" else "fast"
        if not stats["success"] and budget.expired:
            stats["return_status"] = budget.exceeded(budget.work)
        elif not stats["success"] and choice != "fast":
            patient, fast = budget.patient or ipopt.limits_iterations(self._options), stats
            solution, stats = ipopt.solve(
                self.ipopt, self._programme, start, parameters, bounds, budget, patient
            )
            stats["solver"] = "bonmin" if self._mixed else "ipopt"
            stats["fast_path_declined"] = fast["return_status"] if choice == "auto" else None
            stats["iter_count"] += fast["iter_count"]
        stats["t_wall_total"] = perf_counter() - began
        return solution, stats

    def compile(self, overwrite: bool, source: Path, library: Path, command: str | None) -> None:
        """Have both solvers evaluate the problem through a shared library made from C code."""
        solver = ipopt.make_solver(self._programme, self._options, self._integer)
        programme, (term,) = self._programme, self._programme.terms
        fast = term.derivatives.residual, term.derivatives.gauss_newton.function
        # A library for another problem would be loaded without complaint, so it carries a mark.
        mark = (
            "problem_" + hashlib.sha256(self._programme.function.serialize().encode()).hexdigest()
        )
        if overwrite or not library.is_file() or mark.encode() not in library.read_bytes():
            generator = ca.CodeGenerator("nlp")
            marker = ca.Function(mark, [ca.SX.sym("x")], [ca.SX(1)])
            needed = [solver.get_function(name) for name in solver.get_function()]
            for function in (marker, solver.oracle(), *needed, *fast):
                generator.add(function)
            source.write_text(generator.dump())
            default = shlex.join(
                ["gcc", "-fPIC", "-shared", "-O1", str(source), "-o", str(library)]
            )
            result = subprocess.run(command or default, shell=True, capture_output=True, text=True)
            if result.returncode or not library.is_file():
                raise SolverError(
                    f"compile_nlp ran {command or default!r}, which did not make {library}: "
                    f"{result.stderr.strip()}"
                )
        # A process loads a path only once, so a rebuilt library needs a new one.
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            loaded = str(shutil.copy(library, Path(folder, "nlp" + library.suffix)))
            self._ipopt = ipopt.make_solver(self._programme, self._options, self._integer, loaded)
            term = term._replace(derivatives=term.derivatives.compiled(loaded))
        self._fast = FastPath(Programme([term], programme.used, programme.quantity))
