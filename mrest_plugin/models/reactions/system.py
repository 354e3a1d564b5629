"""Homogeneous reaction systems, in numbers of moles and in vessel extents."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ...core.checks import Array, as_array, as_covariance, as_number, check_choice, check_names
from ...core.errors import InputError
from ..constraints.shapes import Constraint
from .constraints import knowledge_based
from .description import Domain
from .model import build_model
from .stoichiometry import (
    as_names,
    describe_dependence,
    independent_rows,
    named_rows,
    per_species,
    rank,
)


class ReactionSystem:
    """A batch, semi-batch or continuous reactor, described by its chemistry.

    The mole balance and the same system in extents are:

        dn/dt = N' V r + W_in u_in - omega n        n(0) = n0

        dx_r/dt = V r - omega x_r      dx_in/dt = u_in - omega x_in      dx_ic/dt = -omega x_ic
        n = N' x_r + W_in x_in + n0 x_ic

    Methods take a *domain*, which says what the state is: ``"extents"``, ``"moles"`` (of every
    species) or ``"independent"`` (moles of the independent species only). Without an outlet
    ``x_ic`` is always 1, and is not a state.

    Parameters
    ----------
    species : sequence of str
    stoichiometry : dict or array_like
        For each reaction by name, its coefficients by species: ``{"r1": {"A": -1, "B": 2}}``.
        Or the matrix `N`, a row a reaction, whose rows are named ``r1``, ``r2``, ...
    rates : callable
        ``rates(c, p)`` returns the rates per volume, in order or as a dict by reaction. `c` holds
        the concentrations by species, and `p` the parameters and the `inputs` by name. They are
        CasADi symbols.
    initial : dict or array_like
        The initial charge `n0`, in moles.
    inlets : dict or array_like, optional
        For each inlet by name, the moles of each species in one unit of its flow. The flow is a
        model input with the inlet's name. The rows of a matrix are named ``inlet1``, ...
    outlet : {None, "volume", "mass"}
        Whether there is an outlet, and what its flow measures. The flow is the model input
        ``outflow``, and ``omega`` is that flow over the volume or over the mass.
    volume : float or callable
        A constant, or ``volume(n)`` of the moles by species.
    molecular_weights : dict or array_like, optional
        They give the mass, and are needed with ``outlet="mass"``.
    reversible : sequence of str
        The reactions whose rate may be negative.
    parameters : dict, optional
        Values by name, for `rates`.
    inputs : sequence of str
        Further model inputs that `rates` needs, such as a temperature.
    independent : sequence of str, optional
        The independent species. By default a well conditioned set is chosen.

    Attributes
    ----------
    species, reactions, inlets, extents, independent : tuple of str
    N : ndarray, shape (reactions, species)
    W_in : ndarray, shape (species, inlets)
    n0 : ndarray, shape (species,)
    invariants, invariant_values : ndarray
        At all times ``invariants @ n == invariant_values``. There is a row for each dependent
        species, in which that species has the weight 1.
    """

    def __init__(
        self,
        species: Sequence[str],
        stoichiometry: Any,
        rates: Callable[[dict[str, Any], dict[str, Any]], Any],
        initial: Any,
        *,
        inlets: Any = (),
        outlet: str | None = None,
        volume: float | Callable[[dict[str, Any]], Any] = 1.0,
        molecular_weights: Any = None,
        reversible: Sequence[str] = (),
        parameters: Mapping[str, float] | None = None,
        inputs: Sequence[str] = (),
        independent: Sequence[str] | None = None,
    ) -> None:
        self.species = as_names("species", species)
        self.reactions, self.N = named_rows("stoichiometry", stoichiometry, self.species, "r")
        self.inlets, compositions = named_rows("inlets", inlets, self.species, "inlet")
        self.W_in = compositions.T
        self.n0 = per_species("initial", initial, self.species)
        self.rates = rates
        self.outlet = outlet
        self.volume = (
            volume if callable(volume) else as_number("volume", volume, minimum=0, above=True)
        )
        self.molecular_weights = self._as_molecular_weights(molecular_weights)
        self.reversible = as_names("reversible", reversible)
        self.parameters = {
            name: as_number(f"parameters[{name!r}]", value)
            for name, value in (parameters or {}).items()
        }
        self.inputs = as_names("inputs", inputs)
        self.extents = (*self.reactions, *self.inlets, *(["initial"] if outlet else []))
        self._check()

        basis = np.column_stack([self.N.T, self.W_in, *([self.n0] if outlet else [])])
        offset = np.zeros_like(self.n0) if outlet else self.n0
        chosen = self._choose_independent(independent, basis)
        self.independent = tuple(self.species[i] for i in chosen)
        spanning = basis[:, independent_rows(basis.T)]
        expansion = np.linalg.solve(spanning[chosen].T, spanning.T).T
        identity = np.eye(len(self.species))
        expansion[np.abs(expansion) < 1e-14 * np.abs(expansion).max(axis=1, keepdims=True)] = 0.0
        expansion[chosen] = np.eye(len(chosen))
        self._selection = identity[chosen]
        self.invariants = np.delete(identity - expansion @ self._selection, chosen, axis=0)
        self.invariant_values = self.invariants @ offset
        self._domains = {
            "extents": Domain(self.extents, basis, offset),
            "moles": Domain(self.species, identity, np.zeros_like(offset)),
            "independent": Domain(self.independent, expansion, offset - expansion @ offset[chosen]),
        }

    def _as_molecular_weights(self, value: Any) -> Array | None:
        if value is None:
            return None
        weights = per_species("molecular_weights", value, self.species)
        if (weights <= 0).any():
            raise InputError(f"molecular_weights must be positive for every species, got {value!r}")
        return weights

    def _check(self) -> None:
        if not self.reactions:
            raise InputError("stoichiometry must hold at least one reaction, got none")
        if dependence := describe_dependence(self.N, self.reactions):
            raise InputError(
                f"stoichiometry must hold independent reactions, got dependent ones: {dependence}. "
                f"Leave that reaction out, and add its rate to the others' in these proportions"
            )
        if not callable(self.rates):
            raise InputError(f"rates must be a function rates(c, p), got {self.rates!r}")
        for name, amounts in (("initial", self.n0), ("inlets", self.W_in)):
            if (amounts < 0).any():
                raise InputError(f"{name} must hold no negative amount, got {amounts.min():g}")
        if self.outlet is not None:
            check_choice("outlet", self.outlet, ["volume", "mass"])
        if self.outlet == "mass" and self.molecular_weights is None:
            raise InputError("outlet='mass' needs molecular_weights, got none")
        check_names("reaction in reversible:", self.reversible, self.reactions)
        as_names("the extents (reactions, inlets and 'initial')", self.extents)
        outflow = ["outflow"] if self.outlet else []
        as_names(
            "inlets, 'outflow', inputs and parameters",
            [*self.inlets, *outflow, *self.inputs, *self.parameters],
        )

    def _choose_independent(self, names: Sequence[str] | None, basis: Array) -> list[int]:
        suggestion = independent_rows(basis)
        if names is None:
            return suggestion
        names = as_names("independent", names)
        check_names("species in independent:", names, self.species)
        chosen = [self.species.index(name) for name in names]
        if len(chosen) != len(suggestion) or rank(basis[chosen]) < len(chosen):
            raise InputError(
                f"independent must name {len(suggestion)} species that determine all the others, "
                f"such as {[self.species[i] for i in suggestion]}, got {list(names)}"
            )
        return chosen

    def _domain(self, argument: str, domain: str) -> Domain:
        check_choice(argument, domain, self._domains)
        return self._domains[domain]

    def _affine_map(self, source: str, target: str) -> tuple[Array, Array]:
        start, end = self._domain("source", source), self._domain("target", target)
        if source == target:
            return np.eye(len(start.names)), np.zeros(len(start.names))
        if target == "moles":
            return start.matrix, start.offset
        if len(end.names) > len(self.independent):
            raise InputError(
                f"the moles do not determine the extents, because these are dependent: "
                f"{describe_dependence(end.matrix.T, end.names)}"
            )
        inverse = np.linalg.solve(self._selection @ end.matrix, self._selection)
        return inverse @ start.matrix, inverse @ (start.offset - end.offset)

    def convert(self, state: Any, source: str, target: str) -> Array:
        """Express a state in another domain.

        From ``"moles"``, only the independent species are read.

        Parameters
        ----------
        state : array_like
            One state, flat or as a column, or one in each row.
        source, target : {"extents", "moles", "independent"}

        Returns
        -------
        ndarray
            Laid out as `state` is.
        """
        matrix, offset = self._affine_map(source, target)
        size = matrix.shape[1]
        values = as_array("state", state)
        if values.shape == (size, 1):
            return matrix @ values + offset[:, None]
        if values.shape[-1:] != (size,):
            raise InputError(
                f"state must have an entry for each of {list(self._domains[source].names)}, "
                f"got shape {values.shape}"
            )
        return values @ matrix.T + offset

    def to_extents(self, moles: Any) -> Array:
        """Return the extents from the moles of all species. See `convert`."""
        return self.convert(moles, "moles", "extents")

    def to_moles(self, extents: Any) -> Array:
        """Return the moles of all species from the extents. See `convert`."""
        return self.convert(extents, "extents", "moles")

    def convert_covariance(self, covariance: Any, source: str, target: str) -> Array:
        """Express a covariance, such as `P` or `Q`, in another domain.

        Parameters
        ----------
        covariance : float or array_like
            A variance, a diagonal or a matrix.
        source, target : {"extents", "moles", "independent"}

        Returns
        -------
        ndarray
        """
        matrix, _ = self._affine_map(source, target)
        carried = matrix @ as_covariance("covariance", covariance, matrix.shape[1]) @ matrix.T
        return (carried + carried.T) / 2

    def initial_state(self, domain: str = "extents") -> Array:
        """Return the state that stands for the initial charge in a domain."""
        self._domain("domain", domain)
        extents = np.zeros(len(self.extents))
        if self.outlet:
            extents[-1] = 1.0
        return self.convert(extents, "extents", domain)

    def constraints(
        self, domain: str = "extents", *, concave: Sequence[str] = (), convex: Sequence[str] = ()
    ) -> list[Constraint]:
        """Return the constraints that follow from the chemistry, for flows that are not negative.

        Parameters
        ----------
        domain : {"extents", "moles", "independent"}
            Only ``"extents"`` has constraints on the extents as well as on the moles.
        concave, convex : sequence of str
            Irreversible reactions whose rate ``V r`` is known never to rise, or never to fall,
            in a reactor without an outlet.

        Returns
        -------
        list
            For `RecedingHorizonKalmanFilter`, also when it estimates parameters.
        """
        return knowledge_based(self, domain, self._domain("domain", domain), concave, convex)

    def model(
        self,
        domain: str = "extents",
        *,
        measurements: Mapping[str, str | Callable[[dict[str, Any]], Any]] | None = None,
        estimate: Sequence[str] = (),
        process_noise: bool = True,
    ) -> Any:
        """Return the system as a continuous do-mpc model, already set up.

        Its inputs are the inlets' flows, then ``outflow``, then `inputs`. Its auxiliary
        expressions are ``moles``, ``concentrations``, ``rates`` and ``volume``.

        Parameters
        ----------
        domain : {"extents", "moles", "independent"}
        measurements : dict, optional
            For each channel by name, the species whose concentration it reads, or a function of
            the concentrations by species. By default each species has a channel of its own name.
        estimate : sequence of str
            The parameters that become the model's `_p`. The rest are fixed at their values.
        process_noise : bool
            Whether each state has a noise variable.

        Returns
        -------
        do_mpc.model.Model
        """
        coordinates = self._domain("domain", domain)
        return build_model(self, domain, coordinates, measurements, estimate, process_noise)
