"""Refuse a sample that is no staggered adoption, before anything is estimated."""

from effectflow.designs.event_study.comparisons.timeline import chosen, timeline_of
from effectflow.schemas.errors import InputError, listing
from effectflow.schemas.event_study import EventStudySettings
from effectflow.schemas.sample import Sample


def check(sample: Sample, settings: EventStudySettings) -> dict[str, int]:
    """The rows by their part in the study, and the numbers of cohorts and periods."""
    timeline = timeline_of(sample, settings.anticipation)
    chosen(timeline, settings.cohorts)
    if settings.time_varying and (many := sample.covariates("time_varying").absorbed):
        raise InputError(
            f"'time_varying' lists {listing(variable.name for variable in many)}, a category that "
            "has many levels or never changes within a unit or cluster. List it in 'covariates'."
        )
    if settings.time_varying and timeline.shape == "rotating":
        raise InputError(
            "'time_varying' needs a panel, and most units here are seen only once or twice. Give "
            "the unit as 'cluster', and list those columns in 'covariates'."
        )
    count, sizes = len(timeline.calendar), timeline.sizes
    return {
        "ever_treated": int(sizes[:count].sum()),
        "never_treated": int(sizes[count:].sum()),
        "already_treated": sample.n - int(sizes.sum()),
        "cohorts": int((sizes[:count] > 0).sum()),
        "periods": len(timeline.calendar.observed),
    }
