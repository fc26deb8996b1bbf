"""How well the nuisances predict."""

import numpy as np

from effectflow.learners import training
from effectflow.learners.training import Training, own_arm
from effectflow.schemas.arrays import Floats
from effectflow.schemas.fits import Findings
from effectflow.scores.crossfit import Predictions


def log_loss(data: Training, chances: Floats) -> float:
    """The mean negative log likelihood of the arms."""
    return training.log_loss(own_arm(chances, data.arms), data.weights)


def members(propensities: Predictions, outcomes: Predictions) -> Findings:
    """Each stack's members, with their weights and out-of-fold losses."""
    hidden = "model" if propensities.values.shape[2] == 2 else None  # two arms need one model
    chances = [{k: v for k, v in row.items() if k != hidden} for row in propensities.members]
    tables = {"propensity_members": chances, "outcome_members": outcomes.members}
    return Findings({name: list(table) for name, table in tables.items() if table})


def out_of_fold_fit(data: Training, chances: Floats, residuals: Floats | None) -> Findings:
    """How well the nuisances predict rows that they didn't see, beside a constant."""
    share = data.weights / data.weights.sum()
    sizes = np.bincount(data.arms, share)
    diagnostics = {
        "propensity_log_loss": log_loss(data, chances),
        "constant_log_loss": -sizes @ np.log(sizes),
    }
    if residuals is not None:
        loss, variance = share @ residuals**2, share @ (data.y - share @ data.y) ** 2
        diagnostics |= {"outcome_mse": loss, "outcome_r_squared": 1 - loss / variance}
    return Findings(diagnostics)
