"""What a local estimate takes and gives, under either kind of inference."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from effectflow.designs.discontinuity.noise import Noise, measure_noise, with_serial
from effectflow.designs.discontinuity.sides import Sides
from effectflow.designs.discontinuity.window import Adjustment, Window, adjust
from effectflow.designs.rd_local.covariates.terms import Terms
from effectflow.inference.ratios import Ratio
from effectflow.schemas.arrays import Floats
from effectflow.schemas.errors import InputError
from effectflow.schemas.fits import Estimate
from effectflow.schemas.rd_local import Kernel, RDLocalSettings
from effectflow.schemas.sample import Sample

SPARE_ROWS = 6  # beyond a regression's coefficients


@dataclass(frozen=True)
class Method:
    """How to estimate. Tuning values that are None are chosen from the data."""

    robust: bool = False
    kink: bool = False
    kernel: Kernel = "triangular"
    bandwidth: float | None = None
    curvature: tuple[float, ...] | None = None
    bias_bandwidth: float | None = None
    small_sample: bool = True

    @classmethod
    def of(cls, settings: RDLocalSettings) -> "Method":
        given = (settings.kink, settings.kernel, settings.bandwidth, settings.curvature)
        return cls(settings.inference == "robust", *given, small_sample=settings.small_sample)

    def for_pilot(self) -> "Method":
        """For the window in which covariates are chosen, which `small_sample` doesn't move."""
        return replace(self, small_sample=False)

    @property
    def degree(self) -> int:
        return 2 if self.kink else 1

    def rows_needed(self, covariates: int) -> int:
        return _rows_needed(covariates, self.degree)


def _rows_needed(covariates: int, degree: int) -> int:
    return covariates + 2 * (degree + 1) + SPARE_ROWS


@dataclass(frozen=True)
class Problem:
    """`targets` holds the outcome and, in a fuzzy design, the treatment, for the whole sample.
    Every one of `terms` enters the regression."""

    sides: Sides
    targets: Floats
    terms: Terms

    @property
    def fuzzy(self) -> bool:
        return len(self.targets) == 2

    def adjustment(self, window: Window) -> tuple[Adjustment, Floats]:
        """The covariates' part of a window's regression, and its targets with that removed."""
        needed = _rows_needed(len(self.terms), window.degree)
        if len(window.rows) < needed:
            raise InputError(
                f"There are too few rows within {window.extent}: a fit with "
                f"{len(self.terms):,} covariates needs {needed:,}. Use selection: "
                "plugin, fewer covariates or a larger 'bandwidth'."
            )
        targets, covariates = self.targets[:, window.rows], self.terms.at(window.rows)
        found = adjust(window, targets, covariates)
        return found, targets - found.coefficients @ covariates

    def adjusted(self, found: Adjustment) -> Floats:
        """The targets less the covariates' part, for the whole sample."""
        if not len(self.terms):
            return self.targets
        return self.targets - self.terms.combine(found.coefficients)

    def noise(
        self, window: Window, weights: Floats, found: Adjustment, contrast: Floats, corrected: bool
    ) -> Noise:
        """The errors of the targets' contrast and, in a fuzzy design, then of each target."""
        mix = np.vstack([contrast, np.eye(2)]) if self.fuzzy else contrast[None]
        covariates = self.terms.at(window.rows)
        values = mix @ (self.targets[:, window.rows] - found.coefficients @ covariates)
        noise = measure_noise(window, weights, values, covariates[found.kept], corrected)
        if not corrected:
            return noise
        return with_serial(noise, window, weights, lambda: mix @ self.adjusted(found))


def targets_of(sample: Sample) -> Floats:
    """The outcome and any treatment, as `Problem` holds them."""
    return np.array(
        [sample.outcome, *([sample.roles["treatment"]] if "treatment" in sample.roles else [])]
    )


@dataclass(frozen=True)
class Local:
    """A local estimate.

    `method` has every tuning value filled in. `influence` is for the sample's `rows`, and is
    scaled to the headline's error. `weights` are those rows' weights in the estimated change.
    A fuzzy design has the two changes as a `ratio`.
    """

    estimates: tuple[Estimate, ...]
    method: Method
    adjustment: Adjustment
    rows: np.ndarray
    weights: Floats
    influence: Floats
    ratio: Ratio | None = None
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def headline(self) -> Estimate:
        return self.estimates[0]


def refuse_exact_fit(window: Window, values: Floats, residuals: Floats) -> None:
    """Refuse a window whose residuals are only rounding."""
    if np.abs(residuals).max() <= 1e-9 * np.ptp(values) + 1e-13 * np.abs(values).max():
        raise InputError(
            f"Within {window.extent}, the outcome "
            "is constant on each side, or an exact function of the score, the treatment and the "
            "covariates, so no error can be estimated. Check 'outcome' and 'covariates', or "
            "raise 'bandwidth'."
        )


def refuse_no_first_stage(window: Window, treatment: Floats, change: float) -> None:
    """Refuse a treatment that doesn't move at the cutoff."""
    if np.ptp(treatment) == 0 or abs(change) <= 1e-9 * np.ptp(treatment):
        raise InputError(
            f"Within {window.extent}, the "
            "treatment does not change at the cutoff, so its effect is not identified. Check "
            "'treatment' and 'cutoff', and that no covariate determines the treatment."
        )
