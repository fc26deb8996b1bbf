"""How a result is shown and saved, whether it holds one estimate or a sweep."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import pandas as pd

from effectflow.reports import exports, figures, page, scorecard, tables
from effectflow.schemas.charts import Chart
from effectflow.schemas.errors import InputError, listing, suggest
from effectflow.schemas.results import Check, RunRecord, warnings_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".json", ".html", ".csv", ".md", ".tex", ".docx", ".pdf")


def check_destination(path: Path) -> None:
    """Refuse a path that a result can't be saved at."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"Can't tell the format of {path}. End it in one of {listing(SUFFIXES)}.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it first.")


class Figures(dict[str, "Figure"]):
    """Matplotlib figures by name. A notebook shows them all."""

    def __init__(self, charts: Sequence[Chart]) -> None:
        super().__init__({chart.name: figures.draw(chart) for chart in charts})
        self._charts = charts

    def _repr_html_(self) -> str:
        return page.fragment(charts=self._charts, figures=figures.svgs(self._charts))


class Presentable(ABC):
    """Tables, figures and files, from the few things that each kind of result provides."""

    def __init__(self, origin: page.Origin | None) -> None:
        self._origin = origin or page.Origin()

    @property
    def run(self) -> RunRecord | None:
        """Where a tracked run can be found: its ids, its report and its stages."""
        return self._origin.run

    @abstractmethod
    def tidy(self) -> pd.DataFrame: ...

    @abstractmethod
    def summary(self) -> str: ...

    @abstractmethod
    def _content(self) -> dict[str, Any]: ...

    @abstractmethod
    def _main_table(self) -> exports.Table: ...

    @abstractmethod
    def _tables(self) -> dict[str, exports.Table]: ...

    @abstractmethod
    def _charts(self) -> Sequence[Chart]: ...

    @abstractmethod
    def _page(self, drawn: Mapping[str, str]) -> str: ...

    @abstractmethod
    def _checks(self) -> Sequence[Check]: ...

    def _main_chart(self) -> Chart:
        if not (charts := self._charts()):
            raise InputError("No variant has an estimate, so there is no figure to save.")
        return charts[0]

    def _fragment(self, sentence: str, *notes: str) -> str:
        checks = self._checks()
        notes = (*notes, scorecard.tally(checks))
        return page.fragment(sentence, self._main_table().cells, warnings_of(checks), notes=notes)

    def checks(self) -> pd.DataFrame:
        """A row per check, doubts first: its name, its `verdict`, and a sentence of `detail`.

        The verdict is `fine`, `doubt` or `not_run`. Each doubt is a warning with the check's name.
        """
        return tables.of_checks(self._checks()).frame().reindex(columns=tables.CHECK_COLUMNS)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table of the report by name, in full and with its numbers unrounded."""
        return {name: table.frame() for name, table in self._tables().items()}

    def _table(self, name: str | None) -> exports.Table:
        if name is None:
            return self._main_table()
        found = self._tables()
        if not isinstance(name, str) or name not in found:
            known = listing(found, len(found))
            raise InputError(f"No table {name!r}.{suggest(str(name), found)} There are {known}.")
        return found[name]

    def _printed(self, name: str | None) -> tuple[exports.Cells, Sequence[str], Sequence[int]]:
        """Unless it is named, a plain result's or sweep's table has no notes: programs embed it."""
        table = self._table(name)
        return table.cells, table.notes if name or table.rules else (), table.rules

    @overload
    def plot(self) -> Figures: ...
    @overload
    def plot(self, name: str, **texts: str | None) -> "Figure": ...
    def plot(self, name: str | None = None, **texts: str | None) -> "Figures | Figure":
        """The report's figures by name, or the one that is named, with any `title`, `x_label` or
        `y_label` of your own. A figure's `savefig` writes PDF with TrueType fonts embedded."""
        charts = {chart.name: chart for chart in self._charts()}
        known = listing(charts, len(charts))
        if name is None and texts:
            raise InputError(f"Name the figure that {listing(texts)} is for. There are {known}.")
        if name is None:
            return Figures(list(charts.values()))
        if name not in charts:
            raise InputError(f"No figure {name!r}.{suggest(name, charts)} There are {known}.")
        return figures.draw(figures.reworded(charts[name], texts))

    def to_dict(self) -> dict[str, Any]:
        """The whole result, as strict JSON can hold it."""
        run = {"run": self.run.model_dump(mode="json")} if self.run else {}
        return self._content() | run

    def to_html(self, table: str | None = None) -> str:
        """The report, or only the table that is named, as one self-contained page."""
        if table is None:
            return self._page(figures.svgs(self._charts()))
        found = self._table(table)
        return page.render("table.html", table=found, origin=page.Origin(found.title))

    def to_csv(self, table: str | None = None) -> str:
        """The table of `tidy`, or the one of `tables` that is named, with numbers in full."""
        return exports.csv(self.tidy() if table is None else self._table(table).frame())

    def to_markdown(self, table: str | None = None) -> str:
        """The main table, or the one that is named, rounded for reading."""
        return exports.markdown(*self._printed(table))

    def to_latex(self, table: str | None = None) -> str:
        """The main table, or the one that is named, rounded for reading."""
        return exports.latex(*self._printed(table))

    def save(self, path: str | Path, table: str | None = None) -> None:
        """Write the whole result (.json), the report (.html), its main figure (.pdf) or the main
        table (.csv, .md, .tex, .docx). With `table`, write that one of `tables`."""
        path = Path(path)
        check_destination(path)
        if (suffix := path.suffix.lower()) == ".docx":
            path.write_bytes(exports.word(self._table(table)))
            return
        if suffix == ".pdf":
            if table is not None:
                raise InputError(
                    "A .pdf file holds the main figure. Save a table as .tex or .docx, or another "
                    "figure with plot(name).savefig(path)."
                )
            path.write_bytes(figures.pdf(self._main_chart()))
            return
        if suffix == ".json" and table is not None:
            raise InputError("A .json file holds the whole result. Save one table as .csv.")
        writers = {
            ".json": lambda _: exports.json_text(self.to_dict()),
            ".html": self.to_html,
            ".csv": self.to_csv,
            ".md": self.to_markdown,
            ".tex": self.to_latex,
        }
        path.write_text(writers[suffix](table), encoding="utf-8")

    def __str__(self) -> str:
        return self.summary()
