import pyreadstat
import pytest

import effectflow
from effectflow.schemas.naming import term_label
from tests.cases import get_case

CASE = get_case("iv")
QUICK = {**CASE.settings, "nuisance": "parametric", "bootstrap": 0}


@pytest.mark.parametrize(
    ("term", "shown"),
    [
        ("a", "Age"),
        ("a a", "a a"),
        ("region=a", "Home region: a"),
        ("region=x=y", "Home region: x=y"),
        ("other=a", "other=a"),
        ("a * region=west", "Age * Home region: west"),
        ("a^2", "Age^2"),
        ("a (missing)", "Age (missing)"),
        ("a squared, in a", "Age squared, in a"),
        ("spline 2 of a", "spline 2 of Age"),
        ("sin(2pi a)", "sin(2pi Age)"),
    ],
)
def test_a_term_takes_the_labels_of_its_columns(term, shown):
    assert term_label(term, {"a": "Age", "region": "Home region"}) == shown


@pytest.mark.parametrize(
    "write", [pyreadstat.write_dta, pyreadstat.write_sav, pyreadstat.write_xport]
)
def test_a_files_variable_labels_are_the_default(write, tmp_path):
    path = tmp_path / f"data.{write.__name__[6:].replace('xport', 'xpt')}"
    write(CASE.frame(), str(path), column_labels={"y": "Earnings", "z": "Offer", "block": "Offer"})

    def shown(**labels):
        return effectflow.estimate(path, **QUICK | {"covariates": ["block"]}, **labels).to_dict()

    assert shown()["data"]["labels"] == {
        "y": "Earnings",
        "z": "Offer (z)",
        "block": "Offer (block)",
    }
    assert " on Earnings" in shown()["narrative"]["effect"]
    own = shown(labels={"Y": {"label": "Pay", "unit": "USD"}})
    assert " on Pay (USD)" in own["narrative"]["effect"]
    assert own["data"]["labels"]["z"] == "Offer (z)"
    assert " on y" in shown(labels=False)["narrative"]["effect"]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"blok": "Block"}, "no column 'blok' .setting 'labels'.. Did you mean 'block'"),
        ({"y": "One", "Y": "Other"}, "names one column twice"),
        (["y"], "give columns with their words"),
        ({"y": True}, "label of 'y' as text"),
        ({"y": " "}, "label of 'y' as text"),
        ({"y": {"units": "USD"}}, "unit: USD"),
    ],
)
def test_bad_labels_are_refused(labels, message):
    with pytest.raises(effectflow.InputError, match=message):
        CASE.estimate(labels=labels)
