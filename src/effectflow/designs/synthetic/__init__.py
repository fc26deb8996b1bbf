"""Synthetic difference-in-differences, for a treatment that reaches one unit or a few.

Arkhangelsky, Athey, Hirshberg, Imbens and Wager (2021). See docs/methods/synthetic.md.
"""

from effectflow.designs.protocol import Design
from effectflow.designs.synthetic.narrative import describe
from effectflow.designs.synthetic.panel import check
from effectflow.designs.synthetic.plan import plan
from effectflow.designs.synthetic.planting import NOISE, plant
from effectflow.schemas.synthetic import SyntheticSettings

DESIGN = Design(
    SyntheticSettings,
    check,
    plan,
    describe,
    starter="synthetic.two_regions",
    plant=plant,
    noise=NOISE,
    read_by={"fit_nuisances": ("inference", "placebos")},
)
