"""Put the columns' labels into a result's words, after every stage has run."""

from dataclasses import replace
from functools import partial

from effectflow.schemas.charts import Chart
from effectflow.schemas.fits import Findings
from effectflow.schemas.naming import Worded, with_labels
from effectflow.schemas.results import DataSummary
from effectflow.schemas.sample import Covariates, Sample, Validated
from effectflow.schemas.settings import Settings
from effectflow.tables.columns import resolve_labels


def labels_of(data: Validated, settings: Settings) -> dict[str, str]:
    """The study's labels, over the file's own. One for a column that isn't there is refused."""
    if settings.labels is False:
        return {}
    given = resolve_labels(settings.labels, data.header, data.aliases) if settings.labels else {}
    return {**data.variable_labels, **given}


def of_sample(sample: Sample, data: DataSummary) -> Sample:
    """The sample with labels for names, from which a design describes its study."""

    def renamed(own: Covariates) -> Covariates:
        variables, absorbed = (
            tuple(replace(item, name=data.label(item.name)) for item in items)
            for items in (own.variables, own.absorbed)
        )
        names = tuple(map(data.label, own.names))
        return replace(own, names=names, variables=variables, absorbed=absorbed)

    if not data.labels:
        return sample
    return replace(
        sample,
        names={role: data.label(name) for role, name in sample.names.items()},
        covariate_sets={setting: renamed(own) for setting, own in sample.covariate_sets.items()},
    )


def verdicts(found: Findings, data: DataSummary) -> dict[str, str]:
    """The diagnostics that are sentences, where labels change them."""
    said = {key: text for key, text in found.diagnostics.items() if isinstance(text, Worded)}
    shown = {key: with_labels(text, data.label) for key, text in said.items()}
    return {key: text for key, text in shown.items() if text != said[key]}


def of_findings(found: Findings, data: DataSummary) -> Findings:
    """The findings with a label wherever a check, a remark or a figure mentions a column."""
    fill = partial(with_labels, label=data.label)

    def drawn(chart: Chart) -> Chart:
        texts = {k: fill(getattr(chart, k)) for k in ("title", "caption", "x_label", "y_label")}
        layers = tuple(own.model_copy(update={"label": fill(own.label)}) for own in chart.layers)
        categories = tuple(map(fill, chart.categories))
        return chart.model_copy(update={**texts, "layers": layers, "categories": categories})

    return replace(
        found,
        checks=tuple(own.model_copy(update={"detail": fill(own.detail)}) for own in found.checks),
        charts=tuple(map(drawn, found.charts)),
        remarks=tuple(map(fill, found.remarks)),
    )
