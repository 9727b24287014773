"""Fitting a regression by expectation propagation."""

from typing import Any, TypeVar

import numpy as np

from pymc_icar._memory import require_floats
from pymc_icar.latent._doubts import warn_of_doubts
from pymc_icar.latent._integration import integrate
from pymc_icar.latent._joint import draw_border
from pymc_icar.models._count_spec import CountSpec
from pymc_icar.models._ep_result import SolvedByEP, wording
from pymc_icar.models._term_spec import TermSpec
from pymc_icar.results._diagnostics import statistics_without_steps
from pymc_icar.results._solved import Description, Request

Result = TypeVar("Result", bound=SolvedByEP)


def solve_by_ep(
    kind: type[Result], spec: CountSpec | TermSpec, prior: Any, words: Description, request: Request
) -> Result:
    model, count, rng = spec.propagated(), int(np.prod(request.shape)), request.rng
    require_floats(4 * count * model.border.size, f"Keeping {count:,} draws", "Ask for fewer.")
    found = integrate(model)
    posterior, p = found.posterior, len(spec.transform)
    coefficients = posterior.coefficients(spec.transform @ np.eye(p, model.border.size))
    warn_of_doubts(wording(spec.data), found, coefficients)

    nodes, hyper = found.draw(count, rng)
    joint = draw_border(posterior, nodes, rng)
    sample = {
        "beta": (joint.border(posterior)[:, :p] @ spec.transform.T).reshape(*request.shape, p)
    }
    for each, values in zip(model.hyperparameters, hyper, strict=True):
        sample[each.name] = each.natural(values).reshape(request.shape)
    return kind(
        spec,
        prior,
        words,
        posterior,
        found.tables,
        coefficients,
        joint,
        sample,
        statistics_without_steps(joint.energy(posterior).reshape(request.shape)),
        int(rng.integers(2**63)),
        found.log_evidence,
        found.error,
    )
