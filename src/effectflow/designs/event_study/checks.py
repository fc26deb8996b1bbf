"""Refuse a sample that is no staggered adoption, before anything is estimated."""

from effectflow.designs.event_study.comparisons.timeline import timeline_of
from effectflow.schemas.event_study import EventStudySettings
from effectflow.schemas.sample import Sample


def check(sample: Sample, settings: EventStudySettings) -> dict[str, int]:
    """The rows by their part in the study, and the numbers of cohorts and periods."""
    timeline = timeline_of(sample, settings.anticipation)
    count, sizes = len(timeline.calendar), timeline.sizes
    return {
        "ever_treated": int(sizes[:count].sum()),
        "never_treated": int(sizes[count:].sum()),
        "already_treated": sample.n - int(sizes.sum()),
        "cohorts": int((sizes[:count] > 0).sum()),
        "periods": len(timeline.calendar.observed),
    }
