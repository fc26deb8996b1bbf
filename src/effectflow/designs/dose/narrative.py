"""A dose study in words."""

from effectflow.schemas.dose import DoseSettings
from effectflow.schemas.results import Narrative
from effectflow.schemas.sample import Sample
from effectflow.scores import wording


def describe(sample: Sample, settings: DoseSettings, supplied: bool = False) -> Narrative:
    treatment, outcome = sample.names["treatment"], sample.names["outcome"]
    given = wording.given(sample)
    sentences = [
        f"The estimate is the slope of {outcome} on {treatment}{given}.",
        *wording.slope_models(
            f"The means of {outcome} and {treatment}", sample, settings, supplied
        ),
        f"Where the effect differs between rows or doses, the slope is a weighted average that "
        f"leans on the rows whose {treatment} is least predictable.",
        *wording.errors(sample, settings),
    ]
    return Narrative(
        effect=f"The effect of one more unit of {treatment} on {outcome}",
        assumptions=(
            f"No hidden confounding: {treatment} is as good as randomly assigned{given}. So "
            f"nothing else that moves {treatment} also moves {outcome}, and {outcome} doesn't "
            f"move {treatment}. If a price is set in view of demand, find an instrument.",
            f"{treatment} is measured without error, which would pull the slope towards zero.",
            f"No covariate is affected by {treatment}, and no row's {treatment} affects another "
            f"row's {outcome}.",
        ),
        method=" ".join(sentences),
        citations=(wording.CROSS_FITTING,) * (supplied or settings.learns(sample)),
    )
