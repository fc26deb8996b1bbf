"""Totals and averages among the rows, and ordinary rows that are labelled like them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.readers.tables import codes, load, role, save

STUDY = {"covariates": ["age", "income"]}
NUMBERS = ["y", "age", "income"]


def people(rows=120, seed=0):
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "y": random.gamma(9, 20, rows).round(2),
            "age": random.integers(18, 80, rows),
            "income": random.lognormal(10, 0.5, rows).round(),
            "region": np.repeat(["East", "North", "South"], rows // 3),
            "shop": np.tile(np.repeat(["web", "store"], rows // 6), 3),
        }
    )


def summary(part, how, **labels):
    return pd.DataFrame([{**part[NUMBERS].agg(how).round(2), **labels}])


def with_summaries(label, how="sum", above=False, data=None):
    parts = []
    for region, part in (people() if data is None else data).groupby("region"):
        parts += [part, summary(part, how, region=label.format(region))][:: -1 if above else 1]
    return pd.concat(parts, ignore_index=True)


def assert_cleaned(data, dropped):
    found = load(data, **STUDY)
    assert role(found, "outcome") == people()["y"].tolist() and not found.warnings
    assert found.summary.rows_dropped == {"summary row": dropped}


@pytest.mark.parametrize("above", [False, True])
@pytest.mark.parametrize(
    ("label", "how"),
    [
        ("{} Total", "sum"),
        ("Total for {}", "median"),
        ("SUBTOTAL:", "sum"),
        ("Summe", "sum"),
        ("小計", "sum"),
        ("Average", "mean"),
        ("Mean of the region", "mean"),
        ("All shops", {"y": "sum", "age": "mean", "income": "sum"}),
        ("", "sum"),
        ("{}", "sum"),
    ],
    ids=str,
)
def test_a_summary_of_each_block_is_left_out(label, how, above):
    assert_cleaned(with_summaries(label, how, above), 3)


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet", "feather", "dta", "jsonl", "polars"])
def test_the_label_is_seen_in_an_unused_column_of_any_source(tmp_path, kind):
    data, path = with_summaries("Average", "mean", above=True), tmp_path / f"data.{kind}"
    writers = {
        "xlsx": data.to_excel,
        "dta": data.to_stata,
        "jsonl": lambda path: data.to_json(path, orient="records", lines=True),
    }
    if kind != "polars":
        (writers.get(kind) or getattr(data, f"to_{kind}"))(path)
    assert_cleaned(pl.from_pandas(data) if kind == "polars" else path, 3)


def test_subtotals_of_two_levels_and_a_grand_total_are_left_out():
    parts = [summary(people(), "sum", region="Total")]
    for _, part in people().groupby("region"):
        for _, rows in part.groupby("shop", sort=False):
            parts += [rows, summary(rows, "sum", shop="Sum")]
        parts.append(summary(part, "sum", region="Sum"))
    assert_cleaned(pd.concat(parts), 10)


def test_statistics_below_the_table_are_left_out():
    rows = [summary(people(), how, region=how) for how in ("mean", "median", "std", "min", "max")]
    assert_cleaned(pd.concat([people(), *rows]), 5)


def test_a_label_in_a_used_column_of_numbers_is_no_error(tmp_path):
    data = people().astype({"age": object})
    total = summary(people(), "sum").assign(age="Total")
    file = save(tmp_path, pd.concat([data[:50], total, data[50:]]).to_csv(index=False))
    assert_cleaned(file, 1)


def test_a_total_under_a_proper_name_is_left_out():
    total = summary(people(), "sum", region="United Kingdom")
    assert_cleaned(pd.concat([people()[:70], total, people()[70:]]), 1)


def test_a_mean_under_a_proper_name_is_left_out_at_the_top():
    assert_cleaned(pd.concat([summary(people(), "mean", region="Wales"), people()]), 1)


def test_a_label_that_the_numbers_do_not_bear_out_is_doubted_until_settled(tmp_path):
    data = with_summaries("Total", "median", above=True)
    file = save(tmp_path, data.to_csv(index=False))
    [warning] = load(file, **STUDY).warnings
    assert warning.code == "summary_rows" and "'Total' in column 'region'" in warning.message
    assert "rows 2, 43, 84" in warning.message
    assert_cleaned(file | {"summary_rows": "drop"}, 3)
    kept = load(file | {"summary_rows": "keep"}, **STUDY)
    assert kept.sample.n == 123 and not kept.warnings


def by_sex(total):
    data = people().assign(sex=["Men", "Women"] * 60, code=["M", "F"] * 60)
    pairs = [data[i : i + 2] for i in range(0, 120, 2)]
    totals = [
        pd.DataFrame([{**total(pair[NUMBERS]), "sex": "Total", "code": "T"}]) for pair in pairs
    ]
    return pd.concat([part for both in zip(totals, pairs, strict=True) for part in both])


def test_a_total_for_every_two_rows_is_left_out_unless_it_is_selected():
    data = by_sex(pd.DataFrame.sum)
    assert_cleaned(data, 60)
    for where in ({"sex": "Total"}, {"code": "T"}):
        found = load(data, where=where, **STUDY)
        assert found.sample.n == 60 and not found.warnings


def test_rates_for_everyone_beside_those_for_each_sex_are_doubted():
    data = by_sex(lambda pair: 0.4 * pair.iloc[0] + 0.6 * pair.iloc[1])
    assert codes(load(data, **STUDY)) == ["summary_rows"]


@pytest.mark.parametrize(
    "labels",
    [
        ["Poor", "Below average", "Average", "Above average", "Good"],
        ["Partial", "Total", "Subtotal", "None at all"],
        ["Protein", "Protein total", "Sugar", "Sugar total", "Salt", "Fat"],
        ["Max", "Min", "Ann", "Sum Lee", *(f"name {i}" for i in range(30))],
        ["Total Wine", "All Saints", "Mean Girls", "Total", *(f"firm {i}" for i in range(116))],
    ],
    ids=lambda labels: labels[0],
)
def test_ordinary_rows_with_such_labels_stay(labels):
    for seed in range(5):
        order = np.random.default_rng(seed).permutation(np.resize(labels, 120))
        found = load(people(seed=seed).assign(label=order), **STUDY)
        assert found.sample.n == 120 and not found.warnings


def arms():
    return people().assign(d=np.arange(120) % 2, who="customer")


@pytest.mark.parametrize("label", ["Average", "Mean of arm {}", "customer"])
@pytest.mark.parametrize("keys", [["d"], ["d", "region"]])
def test_averages_by_group_below_a_table_are_left_out(label, keys):
    means = arms().groupby(keys, as_index=False)[NUMBERS].mean().round(2)
    data = pd.concat([arms(), means.assign(who=means["d"].map(label.format))])
    found = load(data, **STUDY, treatment="d", by="region" if len(keys) > 1 else None)
    assert found.summary.rows_dropped == {"summary row": len(means)} and not found.warnings


def test_averages_by_a_column_that_the_study_does_not_name_are_doubted():
    data = arms().sample(frac=1, random_state=0)
    means = data.groupby(["d", "shop"], as_index=False)[NUMBERS].mean().assign(who="Average")
    assert codes(load(pd.concat([data, means]), **STUDY, treatment="d")) == ["summary_rows"]


@pytest.mark.parametrize(
    ("column", "groups"),
    [
        ("Country Name", ["World", "Euro area", "East Asia & Pacific (excluding high income)"]),
        ("iso3c", ["SSF"]),
        ("code", ["ARB", "HIC", "LMY", "OED", "WLD"]),
    ],
)
def test_groups_of_countries_among_countries_are_doubted(tmp_path, column, groups):
    places = [*(f"land {i}" for i in range(120))]
    places[7 : 7 + 9 * len(groups) : 9] = groups
    file = save(tmp_path, people().assign(**{column: places}).to_csv(index=False))
    [warning] = load(file, **STUDY).warnings
    assert warning.code == "summary_rows" and f"{groups[0]!r} in column" in warning.message
    assert load(file | {"summary_rows": "drop"}, **STUDY).sample.n == 120 - len(groups)


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("country_region", ["South Asia", "North America", "Gulf", "Nordic", "Andes", "Other"]),
        ("IncomeGroup", ["High income", "Low income", "Upper middle income"]),
        ("team", ["LAC", "SAS", *(f"T{i}" for i in range(28))]),
        ("section", ["World", "Sport", "Arts", "Money"]),
    ],
)
def test_such_words_are_ordinary_in_other_columns(column, values):
    assert not load(people().assign(**{column: np.resize(values, 120)}), **STUDY).warnings


@pytest.mark.parametrize("form", ["txt", "csv", "resaved", "xlsx"])
def test_long_notes_and_flagged_totals_under_a_table_are_left_out(tmp_path, form):
    data = with_summaries("{}", "median").assign(
        Notes=lambda f: np.where(f.shop.isna(), "Total", "")
    )
    data = data[["Notes", "region", *NUMBERS]]
    notes = ["---", "Dataset: deaths, 1999-2020", "2019", 'Rates marked "Unreliable', "---"]
    notes += [f"{i}. A caveat, at length." for i in range(60)]
    padded, path = pd.concat([data, pd.DataFrame({"Notes": notes})]), tmp_path / f"a.{form}"
    if form in ("txt", "csv"):
        text = data.to_csv(index=False, sep="\t" if form == "txt" else ",")
        path.write_text(text + "".join(f'"{note}"\n' for note in notes))
    else:
        (padded.to_excel if form == "xlsx" else padded.to_csv)(path, index=False)
    assert_cleaned(path, 3)
