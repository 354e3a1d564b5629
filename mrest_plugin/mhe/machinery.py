"""The parts that `setup()` builds, and that every run of the estimator works with."""

from __future__ import annotations

from typing import Any

from ..solver.ipopt import QUIET
from ..solver.solvers import Solvers
from .arrival.costs import Arrival
from .arrival.history import History
from .arrival.pulls import Pulls
from .arrival.revision import Reviser
from .arrival.screening import Screen
from .arrival.selector import Selector
from .arrival.watch import Watcher
from .problem.guesses import Guesses
from .problem.long_window import LongWindow
from .problem.optima import Optima
from .problem.table import Table
from .problem.window import Window
from .stepping.rescue import Rescue


class Machinery:
    """For a window whose problem is finished. The arrival cost is None for the host's.

    Attributes
    ----------
    faithful : bool
        Whether the estimate is meant to equal the solution of the whole history. If so, their
        difference is an error, which tells how often to revise.
    """

    def __init__(
        self,
        window: Window,
        solvers: Solvers,
        arrival: Arrival | None,
        selector: Selector | None,
        options: dict[str, Any],
    ) -> None:
        self.window, self.solvers, self.arrival, self.selector = window, solvers, arrival, selector
        self.guesses, self.table, self.screen = Guesses(window), Table(window), Screen(window)
        self.optima, self.pulls = Optima(window, self.table), Pulls(window, self.table)
        self.long_window = LongWindow(window, self.table, QUIET | options)
        self.watcher = Watcher(window, self.table, bool(arrival and arrival.linearises))
        self.rescue = Rescue(window, self.table, self.guesses, self.screen)
        self.faithful = bool(arrival and arrival.name == "ekf") and not window.problem.extended

    def reviser(self, history: History) -> Reviser:
        return Reviser(history, self.long_window, self.optima, self.guesses)

    def build_ahead(self) -> None:
        """Build now what is otherwise built on first need, as a step could not interrupt that."""
        terms = [term.derivatives for term in self.window.problem.programme.terms]
        if self.arrival:
            terms += self.long_window.chain.derivatives
        for each in terms:
            _ = each.residual, each.gauss_newton, each.exact, each.has_linear_rows
        _ = self.solvers.ipopt
