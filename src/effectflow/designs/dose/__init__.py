"""The effect of one more unit of a treatment that is an amount. See docs/methods/dose.md."""

from functools import partial

from effectflow.designs.dose.checks import check
from effectflow.designs.dose.narrative import describe
from effectflow.designs.dose.partitioned import PARTITIONS
from effectflow.designs.dose.plan import NUISANCES, plan, plant
from effectflow.designs.protocol import Design, Supplied
from effectflow.schemas.dose import DoseSettings
from effectflow.scores.models import kinds_of

DESIGN = Design(
    DoseSettings,
    check,
    plan,
    describe,
    starter="dose.price",
    plant=plant,
    read_by={
        "split": ("folds", "repeats"),
        "fit_nuisances": ("nuisance",),
        "infer": ("confounder_strength",),
    },
    supplied=Supplied(lambda *_: kinds_of(NUISANCES), plan, partial(describe, supplied=True)),
    partitions=PARTITIONS,
)
