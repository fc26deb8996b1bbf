"""The effect of a treatment, from the part of it that instruments move. See docs/methods/iv.md."""

from functools import partial

from effectflow.designs.iv.checks import check
from effectflow.designs.iv.narrative import describe
from effectflow.designs.iv.partitioned import PARTITIONS
from effectflow.designs.iv.plan import needs, plan, plant
from effectflow.designs.protocol import Design, Supplied
from effectflow.schemas.iv import IVSettings

DESIGN = Design(
    IVSettings,
    check,
    plan,
    describe,
    starter="iv.offer",
    plant=plant,
    read_by={"split": ("folds", "repeats"), "fit_nuisances": ("nuisance",)},
    supplied=Supplied(needs, plan, partial(describe, supplied=True)),
    partitions=PARTITIONS,
)
