"""Surveillance files as they are published."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import model_file

import ecojax as ej

GROWTH = 'states = { I = 10 }\nparameters = { r = 0.1 }\nequations = { I = "r*I" }'
COUNTS = 10 * 2 ** np.arange(5)


@pytest.fixture
def fit(tmp_path):
    def of(text, model=GROWTH, **options):
        (tmp_path / "d.csv").write_text(text, encoding="utf-8")
        options = (
            dict(time="when", estimate="r", starts=1)
            | ({} if "incidence" in options else dict(observe=dict(I="n")))
            | options
        )
        return ej.fit(ej.load(model_file(tmp_path, model)), tmp_path / "d.csv", **options)

    return of


def table(times, header="when", counts=COUNTS):
    return f"{header},n\n" + "".join(f"{time},{count}\n" for time, count in zip(times.split(), counts, strict=True))


@pytest.mark.parametrize(
    ("times", "options"),
    [
        ("2020-W51 2020-W52 2020-W53 2021-W01 2021-W02", {}),
        ("2023W50 2023W51 2023W52 2024W1 2024W2", {}),
        ("202350 202351 202352 202401 202402", {}),
        ("201451 201452 201453 201501 201502", dict(dates="epi-weeks")),
        ("2021-01 2021-02 2021-03 2021-04 2021-05", dict(dates="iso-weeks")),
        ("2020,51 2020,52 2020,53 2021,1 2021,2", dict(time="year,week")),
        ("20200222 20200229 20200307 20200314 20200321", {}),
    ],
)
def test_weeks_are_seven_days_apart(times, options, fit):
    text = table(times, options.get("time", "when"))
    assert fit(text, **options).estimates.r == pytest.approx(np.log(2) / 7)
    assert fit(text, **options, unit="week").estimates.r == pytest.approx(np.log(2))


@pytest.mark.parametrize(
    ("times", "options"),
    [
        ("Nov-19 Dec-19 Jan-20 Feb-20 Mar-20", {}),
        ("Mar-19 Apr-19 May-19 Jun-19 Jul-19", dict(dates="months")),
        ("2020-11 2020-12 2021-01 2021-02 2021-03", {}),
        ("2021,Jan 2021,Feb 2021,Mar 2021,Apr 2021,May", dict(time="year,month")),
        ("2021,1 2021,2 2021,3 2021,4 2021,5", dict(time="year,month")),
    ],
)
def test_months_count_as_whole_units(times, options, fit):
    found = fit(table(times, options.get("time", "when")), unit="month", **options)
    assert found.estimates.r == pytest.approx(np.log(2))


@pytest.mark.parametrize(
    ("times", "words"),
    [
        ("2021-01 2021-02 2021-03 2021-04 2021-05", "may be weeks or months.*--dates"),
        ("Mar-19 Apr-19 May-19 Jun-19 Jul-19", "--dates months"),
        ("201551 201552 201601 201602 201603", "ISO or epidemiological"),
        ("27-Dec 28-Dec 29-Dec 30-Dec 31-Dec", "has no year"),
        ("2021-W50 2021-W51 2021-W52 2021-W53 2022-W01", "row 5.*none of its year's"),
    ],
)
def test_times_with_two_readings_are_refused(times, words, fit):
    with pytest.raises(ej.InputError, match=words):
        fit(table(times))


def test_each_week_counts_itself_alone_and_a_forecast_has_its_dates(fit):
    found = fit(table("2024-W01 2024-W02 2024-W04", counts=[70, 70, 70]), incidence={"r": "n"}, errors="poisson")
    assert found.estimates.r == pytest.approx(10)
    forecast = found.forecast("2024-W06")
    assert forecast.time.tolist() == [35, 42]
    assert forecast.dates.tolist() == [pd.Timestamp("2024-01-29"), pd.Timestamp("2024-02-05")]


def test_a_gap_among_counts_needs_a_word(fit):
    text, options = table("7 14 21 35 42", counts=[70] * 5), dict(incidence={"r": "n"}, errors="poisson")
    with pytest.raises(ej.InputError, match=r"before the time 35. Give --gaps"):
        fit(text, **options)
    assert fit(text, **options, gaps="missing").estimates.r == pytest.approx(10)
    assert fit(text, **options, gaps="included").estimates.r == pytest.approx(350 / 42)


def test_a_running_total_is_fitted_by_its_increments_within_a_range(fit):
    model = GROWTH + '\nobservations = { n = { cumulative = "r", errors = "poisson" } }\nproblem = { start = 2 }'
    found = fit(table("1 2 3 4 5", counts=[500, 900, 905, 912, 5000]), model, observe=None, between=(2, 4))
    assert found.estimates.r == pytest.approx(6)
    assert found.forecast(6).bands["n"].median.tolist() == pytest.approx([918, 924], abs=1)


def test_times_across_the_header_and_a_range_of_dates(fit):
    text = "Cases by region\nregion,lat,1/30/20,1/31/20,2/1/20,2/2/20,2/3/20\n"
    text += "North,31.8,7,10,20,40,5\nSouth,2,1,3,9,27,81\n"
    found = fit(text, time=None, observe=dict(I="North"), between=("2020-01-31", "2020-02-02"))
    assert found.estimates.r == pytest.approx(np.log(2))
    with pytest.raises(ej.InputError, match=r"no row 'Nroth'.*Did you mean 'North'"):
        fit(text, time=None, observe=dict(I="Nroth"))


LONG = "when,flask,n\n" + "".join(f"{t},{k},{10 * base**t}\n" for t in range(4) for k, base in (("a", 2), ("b", 3)))


def test_several_series_down_one_column(fit):
    assert fit(LONG, observe=dict(I="n[flask=b]")).estimates.r == pytest.approx(np.log(3))
    model = 'indices = { flask = ["b", "a"] }\nstates = { "I[flask]" = 10 }\nparameters = { "r[flask]" = 1 }\n'
    found = fit(LONG, model + 'equations = { "I[flask]" = "r[flask]*I[flask]" }', observe={"I[flask]": "n"})
    assert dict(found.estimates) == pytest.approx({"r[b]": np.log(3), "r[a]": np.log(2)})


@pytest.mark.parametrize("text", [LONG, LONG.replace(",a,", ",1,").replace(",b,", ",2,")], ids=["words", "codes"])
def test_rows_that_differ_in_a_label_are_pooled_only_on_request(text, fit):
    with pytest.raises(ej.InputError, match=r"differ in 'flask'.*--where.*--replicates"):
        fit(text)
    assert np.log(2) < fit(text, replicates="flask").estimates.r < np.log(3)


def test_a_point_between_tabs_is_not_taken_for_a_decimal_mark(tmp_path):
    (path := tmp_path / "d.tsv").write_text("Tag\tZahl\n0\t903\n1\t1.102\n")
    with pytest.raises(ej.InputError, match="--decimal"):
        ej.read_table(path)
    assert ej.read_table(path, decimal=",").Zahl.tolist() == [903, 1102]


@pytest.mark.parametrize(
    "matrix",
    [
        '"","[5,10)","[0,5)"\n"[0,5)",2,1\n"[5,10)",4,3\n',
        '"[5,10)","[0,5)"\n4,3\n2,1\n',
        "1,2\n3,4\n",
        '"V1","V2"\n1,2\n3,4\n',
    ],
    ids=["intervals", "a header alone", "no labels", "R's names"],
)
def test_a_contact_matrix_as_packages_write_it(matrix, tmp_path):
    (tmp_path / "C.csv").write_text(matrix)
    text = """indices = { i = ["[0,5)", "[5,10)"], j = "i" }
    states = { "x[i]" = 1, "x[[0,5)]" = 7 }
    parameters = { "C[i,j]" = { file = "C.csv" } }
    equations = { "x[i]" = "sum(j, C[i,j]) + x[[5,10)]" }"""
    problem = ej.load(model_file(tmp_path, text))
    assert problem.values.C.tolist() == [[1, 2], [3, 4]]
    assert problem.replace(**{"C[[0,5),[5,10)]": 9}).values.C[0, 1] == 9
    assert problem.values.x.tolist() == [7, 1]


def test_a_hidden_sheet_is_passed_over_and_a_formula_with_no_value_is_refused(tmp_path):
    book = openpyxl.Workbook()
    for sheet, rows in ((book.active, [[0, 1], [1, 2]]), (book.create_sheet("old"), [[0, 5], [1, "=B2*2"]])):
        for row in [["day", "n"], *rows]:
            sheet.append(row)
    book["old"].sheet_state = "hidden"
    book.save(path := tmp_path / "d.xlsx")
    assert ej.read_table(path).n.tolist() == [1, 2]
    with pytest.raises(ej.InputError, match=r"row 3.*formula with no stored value"):
        ej.read_table(path, sheet="old")


def test_a_row_of_totals_among_weeks_is_named(fit):
    with pytest.raises(ej.InputError, match=r"row 6.*'Total' is not a week"):
        fit(table("2023W50 2023W51 2023W52 2024W1 Total"))


def test_weeks_that_wrap_need_their_year(fit):
    with pytest.raises(ej.InputError, match=r"row 4.*begins a new year.*--time year,when"):
        fit(table("51 52 1 2 3"))


def test_counts_dated_the_first_are_of_their_own_month_on_request(fit):
    text = table("01/01/2021 01/02/2021 01/03/2021 01/04/2021 01/05/2021")
    options = dict(incidence={"r*I": "n"}, unit="month", estimate=["r", "I"])
    with pytest.raises(ej.InputError, match="give --dates months"):
        fit(text, **options, dates="day-first")
    found = fit(text, **options, dates="months")
    assert dict(found.estimates) == pytest.approx(dict(r=np.log(2), I=COUNTS[0]))
    assert found.forecast("2021-06").bands["n"].median == pytest.approx([2 * COUNTS[-1]])
