"""A study with instruments, in words."""

from effectflow.designs.iv import scores
from effectflow.designs.iv.checks import instrument_names
from effectflow.designs.iv.plan import headline_name
from effectflow.designs.iv.several import within_clusters
from effectflow.schemas.iv import IVSettings
from effectflow.schemas.results import Narrative
from effectflow.schemas.sample import Sample
from effectflow.scores import wording

ANDERSON_RUBIN = (
    "The interval holds every effect that Anderson and Rubin's test doesn't reject, so it is "
    "valid however weak the first stage is."
)


def describe(sample: Sample, settings: IVSettings, supplied: bool = False) -> Narrative:
    sample = scores.with_roles(sample)
    treatment, outcome = sample.names["treatment"], sample.names["outcome"]
    names, given = instrument_names(sample), wording.given(sample)
    instrument = " or ".join(names) if len(names) < 4 else f"any of the {len(names)} instruments"
    name, binary = headline_name(sample, settings, supplied), "treatment" in sample.levels
    sentences = method(sample, name)
    subject = f"The means of {outcome}, {treatment} and the instrument{'s' * (len(names) > 1)}"
    sentences += wording.slope_models(subject, sample, settings, supplied)
    sentences.append(ANDERSON_RUBIN)
    assumptions = [
        f"Exclusion: {instrument} affects {outcome} only through {treatment}.",
        f"Independence: {instrument} is as good as randomly assigned{given}.",
        f"Monotonicity: no change in {instrument} raises {treatment} for some and lowers it for "
        f"others. The effect is that on those whose {treatment} it changes (the compliers), and "
        "may differ for everyone else.",
    ]
    if not scores.is_single(sample) and (nested := within_clusters(sample)):
        assumptions.append(
            f"Each level of {nested[0]} lies within one cluster, so no shock that a level's rows "
            f"share moves both {treatment} and {outcome}: it would pass for the instrument."
        )
    unit = "" if binary else "one more unit of "
    return Narrative(
        effect=f"The effect of {unit}{treatment} on {outcome} among the compliers",
        assumptions=tuple(assumptions),
        method=" ".join([*sentences, *wording.errors(sample, settings)]),
        citations=(wording.CROSS_FITTING,) * (supplied or settings.learns(sample)),
    )


def method(sample: Sample, name: str) -> list[str]:
    if name == "2sls":
        return ["The estimate is that of two-stage least squares."]
    if name == "compliers":
        return [
            "The estimate is the local average treatment effect: the instrument's doubly robust "
            "effect on the outcome, over its effect on the treatment."
        ]
    sentences = [
        "The estimate is that of the partially linear instrumental-variable model, which weighs "
        "most the rows whose instrument is least predictable."
    ]
    if not scores.is_single(sample):
        sentences.append(
            "The instruments were made into one: each row's treatment as they predict it, leaving "
            "out the row's own part (a jackknife)."
        )
    elif scores.is_offer(sample) and "treatment" in sample.levels:
        sentences.append(
            "Some levels of the fixed effects have too few rows with one value of the instrument "
            "for all compliers to count equally."
        )
    return sentences
