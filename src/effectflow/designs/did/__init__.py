"""Difference-in-differences under compositional change.

Sant'Anna and Xu (2025), "Difference-in-differences with compositional changes". See
docs/methods/did.md.
"""

from functools import partial

from effectflow.designs.did.checks import check
from effectflow.designs.did.narrative import describe
from effectflow.designs.did.nuisances import needs
from effectflow.designs.did.plan import plan, plan_supplied
from effectflow.designs.did.planting import plant
from effectflow.designs.protocol import Design, Supplied
from effectflow.schemas.did import DiDSettings

DESIGN = Design(
    DiDSettings,
    check,
    plan,
    describe,
    starter="did.changing",
    plant=plant,
    read_by={
        "split": ("folds", "repeats"),
        "fit_nuisances": (
            "nuisance",
            "bandwidth",
            "criterion",
            "order",
            "standardize",
            "continuous",
        ),
        "final_stage": ("clip",),
    },
    supplied=Supplied(needs, plan_supplied, partial(describe, supplied=True)),
)
