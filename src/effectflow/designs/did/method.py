"""Settle the first stage: what `auto` chooses, and each method's defaults."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from effectflow.numerics.linear import two_values
from effectflow.schemas.did import Criterion, DiDSettings, FixedBandwidths, Orders, Rule
from effectflow.schemas.errors import InputError, suggest
from effectflow.schemas.sample import Sample
from effectflow.tables.columns import wanted_positions

# Leave-one-out cross-validation takes time in proportion to the square of the rows.
MOST_ROWS = 5_000
# Theorem D.1's rates hold for a local linear fit with up to three continuous covariates.
MOST_CONTINUOUS = 3
_MOST_ROWS_ON_REQUEST = 200_000
_ROWS_FOR_ONE_SPLIT = 10_000
_FOLDS = 5


@dataclass(frozen=True)
class CellMeans:
    """No covariates but fixed effects, and so nothing to learn."""


@dataclass(frozen=True)
class LocalPolynomial:
    """Leave-one-out kernel fits. `binary` names the two-valued numbers read as categories."""

    bandwidth: Rule | FixedBandwidths
    criterion: Criterion
    orders: Orders
    standardize: bool
    binary: tuple[str, ...]


@dataclass(frozen=True)
class CrossFitted:
    """A learner, or with `auto` the stacked models."""

    learner: Any
    folds: int
    repeats: int


@dataclass(frozen=True)
class Parametric:
    """A logit and least squares, fitted on all rows."""


Method = CellMeans | LocalPolynomial | CrossFitted | Parametric


def continuous_count(sample: Sample, binary: Sequence[str]) -> int:
    """The number of continuous covariates."""
    kinds = [variable.kind for variable in sample.covariates().variables]
    return kinds.count("continuous") - len(binary)


def method_of(sample: Sample, settings: DiDSettings) -> Method:
    """The first stage for this sample. A setting that it can't honour is refused."""
    nuisance, kept = settings.nuisance, _kept_continuous(sample, settings)
    if not sample.covariates().variables:
        return CellMeans()
    if nuisance == "parametric":
        return Parametric()
    if nuisance == "local_polynomial" or settings.kernel_settings():
        return _local_polynomial(sample, settings, _binary(sample, settings, kept))
    if nuisance == "auto" and sample.n <= MOST_ROWS and not settings.learner_settings():
        binary = _binary(sample, settings, kept)
        if continuous_count(sample, binary) <= MOST_CONTINUOUS:
            return _local_polynomial(sample, settings, binary)
    return CrossFitted(nuisance, *splitting_of(sample, settings))


def _kept_continuous(sample: Sample, settings: DiDSettings) -> set[str]:
    """The covariates that `continuous` lists, by name or by pattern."""
    numbers = [item.name for item in sample.covariates().variables if item.kind == "continuous"]
    kept: set[str] = set()
    for name in settings.continuous:
        if not (found := wanted_positions(numbers, [name])):
            raise InputError(
                f"'continuous' lists {name!r}, which is not among the numeric covariates in use."
                f"{suggest(name, numbers)} Add it to 'covariates', and keep it out of "
                "'categorical' and 'ordered'."
            )
        kept.update(numbers[position] for position in found)
    return kept


def _binary(sample: Sample, settings: DiDSettings, kept: set[str]) -> tuple[str, ...]:
    """The two-valued numbers, unless the settings make sense only if they are continuous."""
    covariates = sample.covariates()
    binary = tuple(
        item.name
        for item in covariates.variables
        if item.kind == "continuous"
        and item.name not in kept
        and two_values(covariates.matrix[:, item.columns[0]])
    )
    fixed = settings.bandwidth
    ignored = isinstance(fixed, FixedBandwidths) and 1 in (fixed.propensity[1], fixed.outcome[1])
    if ignored or (_needs_continuous(settings) and not continuous_count(sample, binary)):
        return ()
    return binary


def _needs_continuous(settings: DiDSettings) -> bool:
    return (settings.order or Orders()) != Orders() or not settings.standardize


def splitting_of(sample: Sample, settings: DiDSettings) -> tuple[int, int]:
    """The number of folds, and of repeated splits."""
    folds = settings.folds or min(_FOLDS, int(sample.independent.max()) + 1)
    return folds, settings.repeats or (1 if sample.n > _ROWS_FOR_ONE_SPLIT else 3)


def _local_polynomial(
    sample: Sample, settings: DiDSettings, binary: tuple[str, ...]
) -> LocalPolynomial:
    if sample.n > _MOST_ROWS_ON_REQUEST:
        raise InputError(
            "Local polynomials take time in proportion to the square of the rows, and "
            f"{sample.n:,} is above their limit of {_MOST_ROWS_ON_REQUEST:,}. Name a learner in "
            "'nuisance', such as boosting, and remove any 'bandwidth', 'criterion' or 'order'."
        )
    orders = settings.order or Orders()
    if _needs_continuous(settings) and not continuous_count(sample, binary):
        name = "order" if settings.standardize else "standardize"
        raise InputError(
            f"{name!r} applies only to continuous covariates, and the study has none. Remove it."
        )
    rule: Rule | FixedBandwidths = settings.bandwidth or "loocv"
    return LocalPolynomial(
        rule, settings.criterion or "likelihood", orders, settings.standardize, binary
    )
