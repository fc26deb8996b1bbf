"""The study in words."""

from effectflow.designs.event_study.nuisances import FEWEST_TO_LEARN
from effectflow.designs.event_study.plan import learner_of, splitting_of
from effectflow.schemas.event_study import EventStudySettings
from effectflow.schemas.learners import learner_name
from effectflow.schemas.results import Narrative
from effectflow.schemas.sample import Sample

_CALLAWAY = (
    "Callaway, B. and Sant'Anna, P. H. C. (2021). Difference-in-differences with multiple time "
    "periods."
)
_XU = "Sant'Anna, P. H. C. and Xu, Q. (2025). Difference-in-differences with compositional changes."
_ZHAO = (
    "Sant'Anna, P. H. C. and Zhao, J. (2020). Doubly robust difference-in-differences estimators. "
    "Journal of Econometrics 219(1)."
)
_COMPARED = {
    "not_yet_treated": "those not yet treated",
    "never_treated": "those never treated (or the last cohort, if all are treated in the end)",
}


def _comparisons(sample: Sample, settings: EventStudySettings) -> str:
    panel, absorbed = "unit" in sample.roles, sample.covariates().absorbed
    named = ", ".join(variable.name for variable in absorbed)
    levels = f" It has fixed effects for {named}." * bool(absorbed)
    if not sample.covariates().names:
        return f"Each comparison is a difference of differences between means.{levels}"
    varying = settings.time_varying
    estimator = (
        "Sant'Anna and Zhao (2020) for units seen in both periods, on base-period covariates"
        f"{' and the changes in ' + ', '.join(varying) if varying else ''}"
        if panel
        else "Sant'Anna and Xu (2025), which allows the groups' composition to change"
    )
    first = "a logit and least squares fitted on all of its rows"
    if (learner := learner_of(sample, settings)) is not None:
        folds, repeats = splitting_of(sample, settings)
        splits = f", taking the median of {repeats} splits" if repeats > 1 else ""
        first = (
            f"a first stage ({learner_name(learner)}) cross-fitted over {folds} folds that all "
            f"comparisons share{splits}; one with a group too small for that (under about "
            f"{FEWEST_TO_LEARN} rows, or in one fold) used a logit and least squares"
        )
    return f"Each comparison used the doubly robust estimator of {estimator}, and {first}.{levels}"


def _errors(sample: Sample, settings: EventStudySettings) -> str:
    column = sample.names.get("cluster", sample.names.get("unit"))
    clustered = f", clustered by {column}" if column else ""
    corrected = " and corrected for small samples (Bell and McCaffrey)" * settings.small_sample
    return (
        f"Standard errors come from the influence function{clustered}{corrected}, and count the "
        f"estimation of the cohorts' sizes."
    )


def describe(sample: Sample, settings: EventStudySettings) -> Narrative:
    """What was estimated, what it assumes, and how."""
    outcome, covariates = sample.names["outcome"], sample.covariates()
    adjusted = bool(covariates.names or covariates.absorbed)
    compared, early = _COMPARED[settings.comparison], settings.anticipation
    periods = f"{early} period{'s' * (early > 1)}"
    assumptions = [
        f"Without the treatment, {outcome} would have changed by the same amount in each cohort as "
        f"in {compared}{', among rows with the same covariates' * adjusted}.",
        f"The treatment had no effect {f'more than {periods} ' * bool(early)}before it began, and "
        "none on the untreated. Once begun, it lasted.",
    ]
    if adjusted:
        assumptions.append("Every kind of treated row has counterparts among its comparisons.")
    if adjusted and "unit" not in sample.roles:
        assumptions.append("The treatment did not change the covariates.")
    if settings.time_varying:
        assumptions.append(
            f"The treatment did not change {', '.join(settings.time_varying)}. Any effect that "
            "works through them is adjusted away."
        )
    base = "the mean of its periods" if settings.base_period == "all" else "its last period"
    base += f" more than {periods} before" if early else " before"
    who = "units" if "unit" in sample.roles else "rows"
    over = f"{'the' if settings.cohorts else 'all'} treated {who}"
    if settings.cohorts:
        over += f" that start in {', '.join(map(str, settings.cohorts))}"
    if times := settings.event_times:
        over += f", at event times {times[0]:g} to {times[1]:g}"
    else:
        over += ", in all their treated periods" if settings.cohorts else " and periods"
    block = [_ZHAO if "unit" in sample.roles else _XU] * adjusted
    return Narrative(
        effect=f"The average effect on {outcome} over {over}",
        assumptions=tuple(assumptions),
        method=f"Following Callaway and Sant'Anna (2021), each cohort's change from {base} "
        f"treatment to every other period was compared with that of {compared}, and the effects "
        f"were averaged by their numbers of treated rows. {_comparisons(sample, settings)} "
        f"{_errors(sample, settings)}",
        citations=(_CALLAWAY, *block),
    )
