"""Which of a result's figures and tables go where in its report."""

from dataclasses import dataclass

from effectflow.reports import diagnostics
from effectflow.reports.diagnostics import Diagnostic
from effectflow.reports.glossary import glossary
from effectflow.schemas.charts import Chart, Layer
from effectflow.schemas.results import ResultRecord


@dataclass(frozen=True)
class Section:
    """Conclusions in words, the figures that show them, and the numbers behind them."""

    verdicts: list[str]
    charts: list[Chart]
    values: list[Diagnostic]
    tables: list[Diagnostic]

    def __bool__(self) -> bool:
        return bool(self.verdicts or self.charts or self.values or self.tables)


def charts_of(record: ResultRecord) -> tuple[Chart, ...]:
    """The stored charts, with a forest plot of the table if they lack one."""
    if any(chart.name == "estimators" for chart in record.charts):
        return record.charts
    return (*record.charts, _forest(record))


def _forest(record: ResultRecord) -> Chart:
    others = glossary(record.design).other_estimands
    rows = [row for row in record.estimators if row.estimator not in others]
    layers = [
        Layer(
            kind="points",
            label=label,
            x=places,
            y=[rows[i].estimate for i in places],
            low=[rows[i].conf_low for i in places],
            high=[rows[i].conf_high for i in places],
            open_ended=True,
        )
        for label, places in (("Headline", range(1)), ("For comparison", range(1, len(rows))))
        if places
    ]
    if min(row.conf_low for row in rows) <= 0 <= max(row.conf_high for row in rows):
        layers.append(Layer(kind="y_rule", label="No effect", y=[0]))
    return Chart(
        name="estimators",
        title="Every estimate, with its interval",
        caption="They rest on different assumptions, so a gap between two shows what one of those "
        "assumptions is worth. An arrow marks an interval that runs on.",
        y_label="Estimated effect",
        layers=tuple(layers),
        categories=tuple(row.estimator for row in rows),
        horizontal=True,
    )


def main_chart(record: ResultRecord) -> Chart:
    """The figure for the first screen. An experiment opens with its effects."""
    charts = {chart.name: chart for chart in charts_of(record)}
    names = ("arm_effects", *glossary(record.design).main_figure, "estimators")
    return next(charts[name] for name in names if name in charts)


def _topic(name: str) -> str:
    if name.startswith("targeting"):
        return "targeting"
    if "subgroup" in name:
        return "subgroups"
    if any(word in name for word in ("sensitivity", "robustness", "breakdown")):
        return "sensitivity"
    return "estimates" if name == "estimators" or name.endswith("_verdict") else "detail"


def sections(record: ResultRecord) -> dict[str, Section]:
    """Everything but the main figure, by topic."""
    topics = "estimates", "subgroups", "targeting", "sensitivity", "detail"
    found, main = {topic: Section([], [], [], []) for topic in topics}, main_chart(record).name
    for chart in charts_of(record):
        if chart.name != main:
            found[_topic(chart.name)].charts.append(chart)
    for item in diagnostics.describe(record):
        section = found[_topic(item.key)]
        if item.key.endswith("_verdict"):
            section.verdicts.extend([item.value] if record.diagnostics[item.key] else [])
        elif record.diagnostics.get(item.key) != [] or section is found["detail"]:
            (section.tables if item.cells else section.values).append(item)
    return found
