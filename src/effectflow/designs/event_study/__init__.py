"""Difference-in-differences with many periods and staggered adoption.

Callaway and Sant'Anna (2021), on `did`'s two-period estimators. See docs/methods/event_study.md.
"""

from effectflow.designs.event_study.checks import check
from effectflow.designs.event_study.narrative import describe
from effectflow.designs.event_study.plan import plan
from effectflow.designs.event_study.planting import plant
from effectflow.designs.protocol import Design
from effectflow.schemas.event_study import EventStudySettings

DESIGN = Design(
    EventStudySettings,
    check,
    plan,
    describe,
    starter="event_study.staggered",
    plant=plant,
    read_by={
        "split": ("comparison", "anticipation", "base_period", "cohorts", "folds", "repeats"),
        "fit_nuisances": ("nuisance",),
        "final_stage": ("same_cohorts", "event_times"),
        "infer": ("smoothness", "relative_magnitudes"),
    },
)
