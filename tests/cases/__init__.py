"""A small study for each design. A design joins the shared tests with a module here."""

from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module

import numpy as np
import pandas as pd

import effectflow
from effectflow.designs import NAMES


@dataclass(frozen=True)
class Case:
    """`frame` makes the data. Its covariates are listed by name, and the first is continuous.

    `options` has a value, other than the default, for each of the design's own settings, or a
    dict of settings where it needs company. `fixed_tuning` pins all that depends on the number
    of rows. `sides` marks one arm, cell or side of the cutoff. `tolerance` is the relative
    agreement expected of equivalent inputs. `refused` names the shared settings that it refuses.
    Unless it `repairs_events`, a handful of events gets a warning.
    """

    frame: Callable
    settings: dict
    options: dict
    sides: Callable
    fixed_tuning: dict = field(default_factory=dict)
    tolerance: float = 1e-7
    refused: tuple = ()
    repairs_events: bool = True

    def estimate(self, frame=None, **changes):
        data = self.frame() if frame is None else frame
        return effectflow.estimate(data, **{"bootstrap": 0, **self.settings, **changes})


def get_case(design):
    return import_module(f"tests.cases.{design}").CASE


DESIGNS = NAMES


def with_levels(case):
    frame = case.frame()
    block = frame[case.settings["unit"]] if "unit" in case.settings else frame.index.to_series()
    odd = (pd.factorize(block, sort=True)[0] // 3) % 2
    return frame.assign(side=np.where(odd, "west", "east"))


def remarks_on_few_events(result):
    """Whether the counts follow the headline, with no warning: the interval allows for them."""
    warned = "few_events" in {warning.code for warning in result.warnings}
    return not warned and any("handful of events" in text for text in result.to_dict()["remarks"])
