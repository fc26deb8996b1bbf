"""Average treatment effects, from stacked models or a single-index propensity score.

Huang, Gao and Oka, "Semiparametric single-index estimation for average treatment effects".
See docs/methods/ate.md.
"""

from functools import partial

from effectflow.designs.ate.checks import check
from effectflow.designs.ate.fitting import needs
from effectflow.designs.ate.narrative import describe
from effectflow.designs.ate.partitioned import PARTITIONS
from effectflow.designs.ate.plan import plan, plan_supplied
from effectflow.designs.ate.planting import plant
from effectflow.designs.protocol import Design, Supplied
from effectflow.schemas.ate import ATESettings

DESIGN = Design(
    ATESettings,
    check,
    plan,
    describe,
    starter="ate.curved",
    plant=plant,
    read_by={
        "split": ("folds", "repeats"),
        "fit_nuisances": ("propensity", "degree", "learner", "estimator"),
        "final_stage": ("estimand", "centre", "clip"),
        "infer": ("confounder_strength",),
    },
    supplied=Supplied(needs, plan_supplied, partial(describe, supplied=True)),
    partitions=PARTITIONS,
)
