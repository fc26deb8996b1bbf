import matplotlib as mpl
import pytest

import effectflow
from tests.cases import get_case


@pytest.fixture(scope="module")
def result():
    return get_case("iv").estimate(nuisance="parametric", labels={"y": r"Pay, $\nope$"})


def test_a_figure_takes_a_title_and_labels_for_its_axes_as_drawn(result):
    for name in ("reduced_form", "estimators"):  # the second lies on its side
        figure = result.plot(name, title="Figure 1", x_label="Along", ylabel="Up")
        [axes] = figure.axes
        texts = figure.get_suptitle(), axes.get_xlabel(), axes.get_ylabel()
        assert texts == ("Figure 1", "Along", "Up")
    bare = result.plot("reduced_form", title="")
    assert (bare.get_suptitle(), bare.axes[0].get_ylabel()) == ("", r"Pay, $\nope$")


def test_wrong_texts_are_refused(result, tmp_path):
    with pytest.raises(effectflow.InputError, match="Did you mean 'x_label'"):
        result.plot("estimators", xlab="Pay")
    with pytest.raises(effectflow.InputError, match="as text"):
        result.plot("estimators", title=3)
    with pytest.raises(effectflow.InputError, match="Name the figure"):
        result.plot(title="Figure 1")
    with pytest.raises(effectflow.InputError, match="main figure"):
        result.save(tmp_path / "table.pdf", "checks")


def test_pdf_has_truetype_fonts_and_leaves_matplotlib_as_it_was(result, tmp_path):
    before = mpl.rcParams["pdf.fonttype"]
    result.save(tmp_path / "main.pdf")
    result.plot("reduced_form").savefig(tmp_path / "other.pdf")
    for name in ("main.pdf", "other.pdf"):
        content = (tmp_path / name).read_bytes()
        assert b"/FontFile2" in content and b"/ToUnicode" in content and b"/Type3" not in content
    assert mpl.rcParams["pdf.fonttype"] == before == 3
