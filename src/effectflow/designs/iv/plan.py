"""The stages of a study with instruments."""

from collections.abc import Mapping
from typing import Literal

from effectflow.designs.iv import findings
from effectflow.designs.iv.final import Linear, final
from effectflow.designs.iv.scores import has_compliers, nuisances_of, with_roles
from effectflow.designs.protocol import Plan
from effectflow.schemas.arrays import Floats
from effectflow.schemas.iv import IVSettings
from effectflow.schemas.sample import Sample
from effectflow.scores.models import fit_models, kinds_of, on_rows
from effectflow.scores.slopes import Controls
from effectflow.stages import Stage


def needs(sample: Sample, settings: IVSettings) -> dict[str, Literal["mean", "probability"]]:
    return kinds_of(nuisances_of(with_roles(sample)))


def headline_name(sample: Sample, settings: IVSettings, supplied: bool) -> str:
    if settings.nuisance == "parametric" and not supplied:
        return "2sls"
    return "compliers" if has_compliers(sample) else "partially_linear"


def plan(sample: Sample, settings: IVSettings, given: Mapping[str, Floats] | None = None) -> Plan:
    """Cross-fit the nuisances, or take the predictions `given`, and then solve the score."""
    sample = with_roles(sample)
    name = headline_name(sample, settings, given is not None)
    learns = given is not None or settings.learns(sample) or name == "compliers"
    nuisances = nuisances_of(sample) if learns else {}
    found, folds = fit_models(sample, nuisances, settings, settings.nuisance, given)
    shared = (
        sample,
        found,
        folds.output if folds else None,
        nuisances,
        name,
        settings.small_sample,
    )
    fit = Stage("final", "", final, *shared)
    return Plan(
        fit,
        [Stage("diagnostics", "compliers", findings.compliers_and_charts, sample, fit.output)],
        summaries=[Stage("summary", "set", findings.set_findings, fit.output, settings.level)],
        folds=folds,
        within=None
        if given is None
        else lambda rows: Stage("final", "subgroup", on_rows, rows, final, *shared),
    )


def plant(sample: Sample, settings: IVSettings) -> tuple[Floats, Floats, float]:
    """Each row's mean outcome without the treatment, its treatment, and the effect, all by
    two-stage least squares."""
    sample = with_roles(sample)
    linear, treatment = Linear.of(Controls(sample)), sample.roles["treatment"]
    effect = linear.textbook(small_sample=False).effect.value
    noise = linear.outcome - effect * linear.treatment
    return sample.outcome - noise - effect * treatment, treatment, effect
