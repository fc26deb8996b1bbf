import csv
import io
import json
import pickle
import re
from functools import cache
from xml.etree import ElementTree

import pandas as pd
import pytest

import effectflow
from effectflow.reports import exports, figures
from effectflow.schemas.charts import Chart, Layer
from tests.browser import browser_page
from tests.cases import DESIGNS, get_case

HOSTILE = "<script>alert(1)</script> $\\x_{ & 50% $ {{7*7}} 结果"
SECTIONS = ["Warnings", "Estimates", "Checks", "Figures", "Rows and columns", "Assumptions"]
RD = {"outcome", "density", "balance"}
FIGURES = {
    "rd_global": {*RD, "knots_sensitivity", "spline", "splits"},
    "rd_local": {*RD, "bandwidth_sensitivity"},
    "ate": {"overlap", "balance", "link"},
    "did": {"cells", "composition", "estimators"},
}


@cache
def result_of(design):
    """A result whose outcome and first covariate have names that could be taken for markup."""
    case = get_case(design)
    first, *others = case.settings["covariates"]
    frame = case.frame().rename(columns={case.settings["outcome"]: HOSTILE, first: f"_{HOSTILE}"})
    return case.estimate(frame, outcome=HOSTILE, covariates=[f"_{HOSTILE}", *others], bootstrap=100)


@cache
def report_of(design):
    return result_of(design).to_html()


@pytest.mark.parametrize("design", DESIGNS)
def test_a_report_has_its_parts_in_order_and_names_stay_text(design):
    html = report_of(design)
    assert re.findall("<h2>(.*?)</h2>", html) == [*SECTIONS, "Method", "To reproduce this run"]
    assert html.index("is estimated at") < html.index("<h2>")
    assert "<script" not in html
    assert "&lt;script&gt;alert(1)&lt;/script&gt; $\\x_{ &amp; 50% $ {{7*7}}" in html
    assert set(result_of(design).plot()) >= {*FIGURES[design], "bootstrap"}
    assert "<script" not in result_of(design)._repr_html_()


def test_reports_load_nothing_and_fit_a_phone(tmp_path):
    with browser_page(width=375) as page:
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        for design in DESIGNS:
            (tmp_path / "report.html").write_text(report_of(design), encoding="utf-8")
            page.goto((tmp_path / "report.html").as_uri())
            assert page.evaluate("document.documentElement.scrollWidth") <= 375
            assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
            assert HOSTILE in page.inner_text(".lead")
    assert {url.partition(":")[0] for url in requests} <= {"file", "data"}


def test_text_in_a_figure_is_not_math():
    name = "_$a$ <b> $\\x{$"
    layers = (
        Layer(kind="points", label=name, x=[0], y=[1]),
        Layer(kind="y_rule", label="0", y=[0]),
    )
    labels = {"x_label": name, "y_label": name, "categories": (name,)}
    chart = Chart(name="c", title=name, caption="", layers=layers, **labels)
    assert list(ElementTree.fromstring(figures.svgs([chart])["c"]).itertext()).count(name) == 4
    figures.draw(chart).savefig(io.BytesIO())


@pytest.mark.parametrize("design", DESIGNS)
def test_a_saved_result_loads_back_whole(design, tmp_path):
    result = result_of(design)
    result.save(tmp_path / "result.json")
    for copy in (effectflow.load(tmp_path / "result.json"), pickle.loads(pickle.dumps(result))):
        assert copy.to_dict() == result.to_dict()
        assert copy.summary() == result.summary()
        pd.testing.assert_frame_equal(copy.tidy(), result.tidy())


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda text: text[:100], "cut short"),
        (lambda text: "[]", "not the result"),
        (lambda text: json.dumps(json.loads(text) | {"format_version": 99}), "Upgrade"),
        (lambda text: json.dumps(json.loads(text) | {"estimate": None}), "'estimate'"),
    ],
)
def test_a_damaged_or_newer_result_is_refused(tmp_path, edit, words):
    (tmp_path / "result.json").write_text(edit(json.dumps(result_of("rd_global").to_dict())))
    with pytest.raises(effectflow.InputError, match=words):
        effectflow.load(tmp_path / "result.json")


def test_tables_are_saved_by_suffix(tmp_path):
    result = result_of("rd_global")
    for suffix in ("csv", "md", "tex"):
        result.save(tmp_path / f"table.{suffix}")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table.csv"), result.tidy())
    assert "| rd\\_global |" in (tmp_path / "table.md").read_text()
    assert "95\\% interval" in (tmp_path / "table.tex").read_text()
    with pytest.raises(effectflow.InputError, match="format"):
        result.save(tmp_path / "table.docx")
    with pytest.raises(effectflow.InputError, match="Did you mean 'spline'"):
        result.plot("splin")


def test_a_spreadsheet_gets_no_formula_and_numbers_stay_numbers():
    table = pd.DataFrame({"label": ["=1+1", " @A1", "-x", "a,b"], "value": [-1.5] * 4})
    rows = list(csv.reader(io.StringIO(exports.csv(table))))[1:]
    assert rows == [[label, "-1.5"] for label in ("'=1+1", "' @A1", "'-x", "a,b")]


def test_markup_in_a_cell_is_escaped():
    cells = [["a", "b"], ["[x] \\input{y} & $z_1$ | <i>\n#", "-0.5 to 2"]]
    assert exports.latex(cells).splitlines()[4] == (
        r"{[}x{]} \textbackslash{}input\{y\} \& \$z\_1\$ \textbar{} \textless{}i\textgreater{} \#"
        r" & $-$0.5 to 2 \\"
    )
    assert exports.markdown(cells).splitlines()[2] == (
        r"| \[x\] \\input{y} \& \$z\_1\$ \| \<i\> \# | -0.5 to 2 |"
    )
