import csv
import io
import json
import pickle
import re
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import effectflow
from effectflow.analysis.api import analyse_study
from effectflow.analysis.studies import load_study
from effectflow.reports import exports, figures
from effectflow.reports.glossary import glossary
from effectflow.schemas.charts import Chart, Layer
from effectflow.tracking import entries
from tests.browser import browser_page
from tests.cases import DESIGNS, get_case, with_levels
from tests.commands import write_study

HOSTILE = "<script>alert(1)</script> $\\x_{ & 50% $ {{7*7}} 结果"
SECTIONS = ["Checks", "Assumptions", "Estimates", "Subgroups", "Sensitivity", "Methods", "Detail"]
RD = {"outcome", "density", "balance"}
FIGURES = {
    "rd_global": {*RD, "knots_sensitivity", "spline", "splits"},
    "rd_local": {*RD, "bandwidth_sensitivity"},
    "ate": {"overlap", "balance", "link"},
    "did": {"cells", "composition"},
}


@cache
def result_of(design):
    """A result whose outcome and first covariate have names that could be taken for markup."""
    case = get_case(design)
    first, *others = case.settings["covariates"]
    frame = case.frame().rename(columns={case.settings["outcome"]: HOSTILE, first: f"_{HOSTILE}"})
    frame = frame.assign(side=with_levels(case).side.replace("west", HOSTILE))
    named = {"outcome": HOSTILE, "covariates": [f"_{HOSTILE}", *others], "by": "side"}
    return case.estimate(frame, **named, bootstrap=100)


@cache
def report_of(design):
    return result_of(design).to_html()


@pytest.mark.parametrize("design", DESIGNS)
def test_a_report_has_its_parts_in_order_and_names_stay_text(design):
    html = report_of(design)
    headings = re.findall("<h2>(.*?)</h2>", html)
    assert headings == [name for name in SECTIONS if name != "Sensitivity" or name in headings]
    assert html.index("is estimated at") < html.index("<img") < html.index("<h2>")
    assert "<script" not in html
    assert "&lt;script&gt;alert(1)&lt;/script&gt; $\\x_{ &amp; 50% $ {{7*7}}" in html
    assert len(html.encode()) < 1.5e6
    charts = {chart["name"] for chart in result_of(design).to_dict()["charts"]}
    assert charts >= {*FIGURES.get(design, ()), "bootstrap", "subgroups"}
    assert glossary(design).main_figure[0] in charts
    assert "<script" not in result_of(design)._repr_html_()


def pages(folder):
    """Every design's report, a sweep's, one with doubts, and one that an old release stored."""
    yield from map(report_of, DESIGNS)
    sweep = {"level": [0.9, 0.95], "knots": [3, 4, 5], "subgroups": [{}, {"x3": {"below": 0}}]}
    study = write_study(folder, sweep=sweep, name="A 'sweep' {{7*7}}")
    yield analyse_study(load_study(study), 1, None).to_html()
    yield doubtful().to_html()
    yield effectflow.load(Path(__file__).parents[1] / "stored/1/result.json").to_html()


def test_reports_open_with_the_answer_fit_a_phone_print_whole_and_load_nothing(tmp_path):
    with browser_page() as page:
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", errors.append)
        for html in pages(tmp_path):
            (tmp_path / "report.html").write_text(html, encoding="utf-8")
            page.set_viewport_size({"width": 1280, "height": 800})
            page.emulate_media(media="screen")
            page.goto((tmp_path / "report.html").as_uri())
            assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
            for part in (".question", ".lead", ".opening img"):
                box = page.locator(part).bounding_box()
                assert box["y"] + box["height"] <= 800, part
            assert not page.locator("li.fine").first.is_visible()
            for part in page.locator(".opening table, .tally, li.doubt:first-child").all():
                box = part.bounding_box()
                assert box["y"] + box["height"] <= 800
            folded = page.locator("details > :last-child").last
            assert not folded.is_visible()
            page.emulate_media(media="print")
            assert folded.is_visible()
            page.emulate_media(media="screen")
            page.set_viewport_size({"width": 390, "height": 800})
            page.evaluate("document.querySelectorAll('details').forEach(d => d.open = true)")
            rights = "[...document.querySelectorAll('*')].map(e => e.getBoundingClientRect().right)"
            assert max(page.evaluate(rights)) <= 390
    assert {url.partition(":")[0] for url in requests} <= {"file", "data"}
    assert errors == []


@cache
def doubtful():
    case = get_case("rd_local")
    frame = case.frame()
    frame.loc[frame.index[::4], case.settings["outcome"]] = None
    return case.estimate(frame, bootstrap=10)


@pytest.mark.parametrize("design", [*DESIGNS, None])
def test_the_checks_warnings_summary_report_and_tags_agree(design):
    result = result_of(design) if design else doubtful()
    checks = result.checks()
    doubts = checks[checks.verdict == "doubt"]
    assert list(checks) == ["check", "verdict", "detail"]
    assert list(checks.verdict) == sorted(checks.verdict, key=["doubt", "not_run", "fine"].index)
    assert list(doubts.check) == [warning.code for warning in result.warnings]
    assert (len(doubts) >= 2 or design) and (checks.verdict == "fine").sum() >= 3
    assert not checks.detail.str.contains(r"\bnan\b").any()
    html, summary = report_of(design) if design else result.to_html(), result.summary()
    assert re.findall(r'<li class="(\w+)">', html) == list(checks.verdict)
    assert re.findall(r"^Warning \[(\w+)\]", summary, re.M) == list(doubts.check)
    tags = entries.of_result(result._complete(), None).tags
    assert {key[8:] for key in tags if key.startswith("warning.")} == set(doubts.check)
    assert {tags[f"check.{code}"] for code in doubts.check} <= {"doubt"}
    assert set(checks.check) <= set(glossary(result.to_dict()["design"]).checks)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_check_that_is_turned_off_says_so_and_is_never_passed(design):
    case = get_case(design)
    on, off = (case.estimate(diagnostics=flag).checks() for flag in (True, False))
    assert set(on.check) <= set(off.check)
    skipped = off.detail[off.verdict == "not_run"].str.contains("diagnostics: false")
    assert skipped.any()
    assert set(off.check[off.verdict == "fine"]) <= set(on.check)


def test_the_methods_paragraph_gives_the_rows_the_method_and_its_sources():
    result = doubtful()
    paragraph, *references = result.methods().split("\n\n")
    assert f"using {result.n:,} rows" in paragraph
    assert "we left out" in paragraph
    assert "many_rows_dropped" in paragraph
    assert all(reference.partition(",")[0] in paragraph for reference in references)


def test_a_flaring_band_or_an_open_interval_does_not_flatten_a_figure():
    x = np.linspace(-1, 1, 41)
    reach = 0.2 + 15 * x**20
    layers = Layer(kind="band", x=x, low=x - reach, high=x + reach), Layer(kind="line", x=x, y=x)
    chart = Chart(name="link", title="", caption="", layers=layers)
    assert 1.2 < figures.draw(chart).axes[0].get_ylim()[1] < 2.5
    ends = {"low": [0, -np.inf], "high": [2, 3], "open_ended": True}
    chart = chart.model_copy(update={"layers": [Layer(kind="points", x=[0, 1], y=[1, 1], **ends)]})
    axes = figures.draw(chart).axes[0]
    [arrow] = [line for line in axes.lines if line.get_marker() == "v"]
    assert list(arrow.get_xydata()[0]) == [1, axes.get_ylim()[0]]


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
        result.save(tmp_path / "table.rtf")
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
