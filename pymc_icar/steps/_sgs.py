"""The spectral Gibbs sampler as a PyMC step method."""

from typing import Any, ClassVar

import numpy as np
from pymc.exceptions import SamplingError
from pymc.model import modelcontext
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from rich.progress import TextColumn
from rich.table import Column

from pymc_icar.engines._table import Table
from pymc_icar.gaussian._sgs import SWEEPS_PER_DRAW, Chain
from pymc_icar.steps._conditionals import Conditionals
from pymc_icar.steps._structure import Unsuitable, current_data, read_structure, table_for

# A chain this close to the end of the engine's range of log tau has run away.
_EDGE = 5.0


@dataclass_state
class SGSState(StepMethodState):
    tune: bool
    _started: bool
    _kernel_state: list[Any]


class SGS(BlockedStep):
    """The spectral Gibbs sampler of Ferreira, Porter & Franck (2021).

    For a model with an observed ``MarginalICAR(X=...)``. A sweep draws beta from its
    full conditional, then moves sigma2 and tau together by Metropolis-Hastings; a step makes
    five sweeps. While tuning, each chain starts from a random point and adapts its proposal.

    beta needs a Flat, Normal or MvNormal prior and may enter no other term. sigma2 and tau may
    have any priors, and may be constants, or powers, multiples or exponentials of one variable
    (``sigma**2``, ``1 / precision``). PyMC assigns all other variables to other steps. A model
    outside these rules raises ValueError with the reason. A beta or sigma2 that the likelihood
    integrates out is drawn within the step and not kept: :func:`recover_effects` gives it back.

    The sampler statistics are ``accept`` (mean acceptance probability), ``accepted`` (share of
    moves taken) and ``scaling`` (the proposal's standard deviation in log tau, or in log sigma2
    if tau is not moved).

    Parameters
    ----------
    vars : list of variables, optional
        beta, and whichever of sigma2 and tau this step should move. All three by default.
    model : pymc.Model, optional
    rng : int or numpy.random.Generator, optional
        Replaced by ``pm.sample`` for each chain.
    compile_kwargs : dict, optional
        For the PyTensor functions that evaluate the priors.

    Examples
    --------
    .. code-block:: python

        with model:
            idata = pm.sample(step=pmi.SGS())
    """

    name = "sgs"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "accept": (np.float64, []),
        "accepted": (np.float64, []),
        "scaling": (np.float64, []),
    }
    _state_class = SGSState

    def __new__(cls, vars: Any = None, **kwargs: Any) -> "SGS":
        # The base class cannot take vars=None, and would split the variables if not blocked.
        given = {} if vars is None else {"vars": vars}
        return super().__new__(cls, **{**kwargs, **given, "blocked": True})

    def __init__(
        self,
        vars: Any = None,
        *,
        model: Any = None,
        rng: Any = None,
        compile_kwargs: dict[str, Any] | None = None,
        initial_point: Any = None,
    ) -> None:
        model = modelcontext(model)
        self._structure = structure = read_structure(model, vars)
        self.vars = [model.rvs_to_values[rv] for rv in structure.rvs]
        self._data = current_data(structure)
        self._table: Table = table_for(structure, *self._data)
        self._conditionals = Conditionals(model, structure, compile_kwargs or {})
        self.rng = get_random_generator(rng)

    @property
    def rng(self) -> np.random.Generator:
        return self._rng

    @rng.setter
    def rng(self, rng: np.random.Generator) -> None:
        # A new generator is the one sign of a new chain that worker processes also get.
        self._rng, self.tune = rng, True
        self.reset_tuning()

    def reset_tuning(self) -> None:
        """Forget the adaptation, and take up any data changed by ``pm.set_data``."""
        data = current_data(self._structure)
        if not all(map(np.array_equal, data, self._data)):
            self._data, self._table = data, table_for(self._structure, *data)
        move_variance, move_psi = (moved is not None for moved in self._structure.moved)
        self._chain = Chain(self._table, move_variance or self._structure.sigma2 is None, move_psi)
        self._started = False

    @property
    def _kernel_state(self) -> list[Any]:
        """Without the marker for cached statistics, which are not saved."""
        states = self._chain.states.copy()
        states["statistics_psi"] = 0.0
        return list(states[0].item())

    @_kernel_state.setter
    def _kernel_state(self, values: list[Any]) -> None:
        self._chain.states[0] = tuple(values)

    def step(self, point: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, float]]]:
        point, chain, priors = dict(point), self._chain, self._conditionals
        design, state = self._table.engine.design, chain.states[0]
        log_sigma2, psi = map(float, priors.log_variances(point))
        position = log_sigma2 - self._log_unit, psi
        self._check_position(*position)
        if self.tune and not self._started:
            position = self._disperse(point, position)
        self._started = True
        if self._structure.sigma2 is None:
            position = self._draw_log_variance(position[1]), position[1]
        chain.place(*position)

        noise = self.rng.standard_normal((SWEEPS_PER_DRAW, len(chain.theta) + 2))
        for sweep, uniform in enumerate(self.rng.random(SWEEPS_PER_DRAW)):
            if sweep == 0 or priors.beta_prior_moves:
                prior_rows = priors.beta_prior_rows(point, design)
            chain.propose(prior_rows, noise[sweep])
            if priors.beta_name is not None:
                point[priors.beta_name] = design.beta(chain.theta).astype(self.vars[0].dtype)
            if sweep == 0 or priors.log_prior_uses_beta:
                current, _ = self._log_prior(point, state["log_variance"], state["psi"])
            proposed, values = self._log_prior(point, state["new_log_variance"], state["new_psi"])
            if chain.settle(proposed - current, uniform, self.tune):
                current = proposed
                point.update(values)

        spread = state["var_psi"] if state["move_psi"] else state["var_offset"]
        stats = {
            "accept": state["accept"] / SWEEPS_PER_DRAW,
            "accepted": state["accepted"] / SWEEPS_PER_DRAW,
            "scaling": np.exp(state["log_scale"]) * np.sqrt(spread),
        }
        return point, [stats]

    def _draw_log_variance(self, psi: float) -> float:
        """Afresh for each step, since another step may have moved what it depends on."""
        chi_square = self.rng.chisquare(self._table.engine.n - self._table.engine.p, 1)
        squares = self._table.statistics(np.array([psi])).sum_of_squares
        return float(np.log(squares / chi_square)[0])

    @property
    def _log_unit(self) -> float:
        return 2 * np.log(self._table.engine.design.scale)

    def _log_prior(
        self, point: dict[str, Any], log_variance: float, psi: float
    ) -> tuple[float, dict[str, np.ndarray]]:
        """The prior at a position (-inf outside its support), and the point's values there."""
        with np.errstate(all="ignore"):
            log_prior, *values = self._conditionals.log_prior(
                point, log_variance + self._log_unit, psi
            )
        density = float(log_prior)
        moved = dict(zip(self._conditionals.moved_names, values, strict=True))
        return density if -np.inf < density < np.inf else -np.inf, moved

    def _disperse(self, point: dict[str, Any], given: tuple[float, float]) -> tuple[float, float]:
        """Move `point` to a random start inside the priors' support; PyMC does not jitter it.

        sigma2 goes near the value that the data imply, or near its given value if the prior
        prefers that by more than the data object.
        """
        given_log_variance, given_psi = position = given
        free = self._chain.states[0]["move_variance"]
        n = self._table.engine.n
        best, best_values = -np.inf, {}
        for _ in range(20):
            implied, psi = self._chain.dispersed_start(given_psi, self.rng)
            squares = self._table.statistics(np.array([psi])).sum_of_squares[0]
            starts = [given_log_variance]
            if free:
                starts = [implied, given_log_variance + self.rng.uniform(-1, 1)]
            for start in starts:
                density, values = self._log_prior(point, start, psi)
                density -= (n * start + squares * np.exp(-start)) / 2
                if density > best:
                    best, best_values, position = density, values, (start, psi)
            if best > -np.inf:
                break
        point.update(best_values)
        return position

    def _check_position(self, log_variance: float, psi: float) -> None:
        low, high = self._table.engine.bounds
        if not np.isfinite([log_variance, psi]).all():
            raise Unsuitable("sigma2 and tau must be positive, and one is not; set its initval.")
        if not low + _EDGE < psi < high - _EDGE:
            raise SamplingError(
                f"tau has reached {np.exp(psi):.0e}, where the data say nothing about it: the "
                "posterior is improper, or nearly so. Give tau a prior that falls off at both "
                "ends, such as ReferencePrior."
            )

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[float]]]:
        header = Column("Accept Rate", ratio=1)
        column = TextColumn("{task.fields[accept_rate]:0.2f}", table_column=header)
        return [column], {"accept_rate": [0.0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any, ...]:
        return (lambda stats: {"accept_rate": stats["accept"]},)
