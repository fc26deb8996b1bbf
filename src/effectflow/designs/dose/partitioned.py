"""The partially linear slope on data in partitions."""

from collections.abc import Mapping
from functools import partial

from effectflow.designs.dose.plan import NUISANCES
from effectflow.schemas.dose import DoseSettings
from effectflow.schemas.fits import Findings, Fit
from effectflow.schemas.sample import Sample
from effectflow.scores.effect import Effect
from effectflow.scores.slopes import variation_check
from effectflow.scores.sums import Averager, Columns, InPartitions, Recipe, Totals, covariance


def _score(centre: float, rows: Columns, fitted: Columns, mean: Averager) -> Mapping[str, Effect]:
    outcome, dose = (rows[role] - fitted[f"{role}_mean"] for role in ("outcome", "treatment"))
    left, whole = covariance(dose, dose, mean), rows["treatment"] - centre
    return {
        "effect": covariance(dose, outcome, mean) / left,
        "leverage": mean(dose**2),
        "left": left / covariance(whole, whole, mean),
    }


def _report(name: str, totals: Totals) -> Fit:
    effects, left = totals.effects, min(totals.effects["left"].value, 1.0)
    found = totals.concluded(name, totals.weighted(effects["effect"], effects["leverage"]))
    check = variation_check(totals.sample.names["treatment"], left)
    return totals.fit(found, Findings({"variation_left": left}, (check,)))


def _recipe(sample: Sample, settings: DoseSettings) -> Recipe:
    return Recipe(
        NUISANCES,
        partial(_score, float(sample.roles["treatment"].mean())),
        partial(_report, "partially_linear" if sample.covariates().names else "ols"),
        "The estimate is the slope of the outcome's residual on the treatment's, which leans on "
        "the rows whose treatment is least predictable.",
        skipped=("curved_response", "concentrated_dose"),
    )


PARTITIONS = InPartitions(_recipe, ())
