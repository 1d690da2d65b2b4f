import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import MODELS, answer, command, model_file

import ecojax as ej
from ecojax.tables.reader import RawTable

CLEAN = "day,café count\n1,1234.5\n2,\n3,7\n"
EXPECTED = [[1, 2, 3], [1234.5, np.nan, 7]]
DECAY = '[states]\nx = 8\n[parameters]\nk = 0.3\n[equations]\nx = "-k*x"\n'

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def saved(folder, text, encoding="utf-8"):
    (folder / "data.csv").write_bytes(text.encode(encoding))
    return folder / "data.csv"


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "data.xlsx")
    return folder / "data.xlsx"


def read(path, **options):
    return ej.read_table(path, **options).to_dict("list")


def fitted_rate(folder, data, **options):
    options = dict(time="day", observe=dict(x="n"), estimate="k", starts=1) | options
    return ej.fit(ej.load(model_file(folder, DECAY)), data, **options).estimates.k


def columns(path, **options):
    table = RawTable(path, ["day", "café count"], **options)
    return [table.numbers(name) for name in ("day", "café count")]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((CLEAN.replace("\n", "\r\n"), encoding) for encoding in ("utf-8-sig", "utf-16", "cp1252")),
        ("sep=;\nday;café count\n1;1.234,5\n2;NA\n3;7\n", "utf-8"),
        ("Survey, 1978\n\n DAY \t Café_Count\n(d)\t(n)\n1\t1 234,5\n\n2\t-\n3\t7\n\t\nSource: us\n", "utf-8"),
        ('day,café count,,\n1,"1,234.5",,\n# checked\n2,n/a,,\n3,7.0e0,,', "utf-8"),
    ],
)
def test_files_as_people_save_them(tmp_path, text, encoding):
    np.testing.assert_array_equal(columns(saved(tmp_path, text, encoding)), EXPECTED)


def test_a_workbook_with_a_title(tmp_path):
    pd.DataFrame({"day": EXPECTED[0], "café count": EXPECTED[1]}).to_excel(
        tmp_path / "d.xlsx", startrow=2, startcol=1, index=False
    )
    np.testing.assert_array_equal(ej.read_table(tmp_path / "d.xlsx").T, EXPECTED)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("day;café count\n1;1,234\n2;5\n", "row 2.*--decimal"),
        ("day,café count\n1,1,234\n2,5\n", "row 2 has 3 cells"),
        ("day,café count\n1,5\n2,<3\n", "row 3.*not a number"),
        ("day,café count\n1,5\nTotal,5\n", "'Total' is not a number"),
        ("day,cafe count\n1,5\n2,5\n", "Did you mean 'cafe count'"),
        ("day,day,café count\n1,5,1\n", "more than one column"),
        ("1,5\n2,6\n", "no header"),
        ("North,adult,5\nSouth,young,6\n", "no header"),
        ("day,café count\n1,#DIV/0!\n2,5\n", "row 2.*error value"),
        ("day,café count\n#REF!,4\n2,5\n", "row 2.*error value"),
        ("day,café count\n1,inf\n2,5\n", "row 2.*not a finite number"),
        ("day,café count\n1,4\0\n2,5\n", "zero bytes"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, words):
    with pytest.raises(ej.InputError, match=words):
        columns(saved(tmp_path, text))


def test_an_option_settles_what_is_ambiguous(tmp_path):
    path = saved(tmp_path, "date;n\n03/04/2020;1,234\n04/04/2020;5\n")
    with pytest.raises(ej.InputError, match="--dates day-first"):
        ej.read_table(path)
    for dates, decimal, day, value in (
        ("day-first", ",", "2020-04-03", 1.234),
        ("month-first", ".", "2020-03-04", 1234),
    ):
        assert list(ej.read_table(path, dates=dates, decimal=decimal).iloc[0]) == [pd.Timestamp(day), value]


@pytest.mark.parametrize("cell", ["#DIV/0!", "#VALUE!", "#NAME?", "#WERT!", "#¡VALOR!", "#ДЕЛ/0!", "####", "Err:502"])
def test_an_error_value_is_missing_with_a_warning(tmp_path, cell):
    with pytest.warns(UserWarning, match="row 2, column 'rate'.*error value"):
        found = read(saved(tmp_path, f"rate,site,day\n{cell},North,0\n0.5,South,1\n"))
    np.testing.assert_equal(found, dict(rate=[np.nan, 0.5], site=["North", "South"], day=[0, 1]))


@pytest.mark.parametrize(
    ("cell", "value"),
    [("#N/A", np.nan), ("#NV", np.nan), ("#Н/Д", np.nan), ("inf", np.inf), ("-Infinity", -np.inf), ("INF", np.inf)],
)
def test_the_first_row_may_hold_no_finite_number(tmp_path, cell, value):
    found = read(saved(tmp_path, f"rate,site\n{cell},North\n0.5,South\n"))
    np.testing.assert_equal(found, dict(rate=[value, 0.5], site=["North", "South"]))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("site,stage,n\nA,egg,1\nB,Inf,2\n", dict(site=["A", "B"], stage=["egg", "Inf"], n=[1, 2])),
        ("March 2020\nday,n\n(d),(kg)\n0,1\n1,2\n", dict(day=[0, 1], n=[1, 2])),
        ("Counts,by us\nday,site,2019\n0,A,1\n1,B,2\n", {"day": [0, 1], "site": ["A", "B"], "2019": [1, 2]}),
        ("site,inf\nMarsh 1 ,1\nMarsh 2,2\n", dict(site=["Marsh 1", "Marsh 2"], inf=[1, 2])),
        ("# decay1,decay2\n0,1\n1,2\n", dict(decay1=[0, 1], decay2=[1, 2])),
    ],
)
def test_the_header_is_found_with_no_column_named(tmp_path, text, expected):
    assert read(saved(tmp_path, text)) == expected


def test_sheets_of_notes_are_passed_over(tmp_path):
    path = workbook(
        tmp_path,
        Columns=[["day", "since the release"], ["n", "caught"]],
        Notes=[["Made in", 2020], ["Version", 2]],
        Hinweise=[["Fallen"], ["Von uns"], ["Jahr", 2020]],
        Counts=[["day", "n"], [0, 8], [1, 4]],
    )
    assert read(path) == dict(day=[0, 1], n=[8, 4])
    assert fitted_rate(tmp_path, path) == pytest.approx(np.log(2))


def test_a_sheet_is_chosen_by_name(tmp_path):
    path = workbook(tmp_path, North=[["day", "n"], [0, 8], [1, 4]], South=[["day", "n"], [0, 8], [1, 2]])
    assert read(path, sheet="south") == dict(day=[0, 1], n=[8, 2])
    assert fitted_rate(tmp_path, path, sheet="South") == pytest.approx(np.log(4))
    for source, sheet, words in (
        (path, None, "North, South. Say which with --sheet"),
        (path, "Suoth", "Did you mean 'South'"),
        (saved(tmp_path, CLEAN), "South", "not an xlsx workbook"),
    ):
        with pytest.raises(ej.InputError, match=words):
            read(source, sheet=sheet)


@pytest.mark.parametrize(
    ("encoding", "day", "count"),
    [
        ("gbk", "天数", "数量"),
        ("cp949", "날짜", "개체수"),
        ("cp1251", "день", "число"),
        ("shift_jis", "日付", "個体数"),
        ("shift_jis", "日", "データ"),
        ("big5", "天數", "數量"),
        ("euc_jp", "日付", "個体数"),
        ("cp1253", "ημέρα", "αριθμός"),
        ("koi8_r", "день", "число"),
    ],
)
def test_another_code_page_is_asked_for(tmp_path, encoding, day, count):
    path = saved(tmp_path, f"{day},{count}\n0,8\n1,4\n", encoding)
    with pytest.raises(ej.InputError, match="--encoding"):
        read(path)
    assert read(path, encoding=encoding) == {day: [0, 1], count: [8, 4]}


def test_western_text_is_read(tmp_path):
    names = ["Größe", "T (°C)", "µg/m³", "l’été"]
    assert list(read(saved(tmp_path, ",".join(names) + "\n1,2,3,4\n5,6,7,8\n", "cp1252"))) == names
    assert list(read(saved(tmp_path, "den,počet\n0,8\n1,4\n", "cp1250"), encoding="cp1250")) == ["den", "počet"]


def test_a_wrong_encoding_is_refused(tmp_path):
    path = saved(tmp_path, CLEAN, "cp1252")
    for encoding, words in (("utf-8", "line 1 is not text"), ("klingon", "Unknown encoding"), ("hex", "Unknown enc")):
        with pytest.raises(ej.InputError, match=words):
            read(path, encoding=encoding)


SITES = "site,plot,date,n\nNorth,1,13/03/2020,1\nSouth,-1,01/03/2020,2\nNorth,-1,02/03/2020,3\nEast,2.0,02/03/2020,4\n"


@pytest.mark.parametrize(
    ("where", "counts"),
    [
        (dict(site="North"), [1, 3]),
        (dict(SITE="south"), [2]),
        (dict(site=["South", "East"]), [2, 4]),
        (dict(site="North", plot=-1), [3]),
        (dict(plot="2"), [4]),
        (dict(date="2020-03-02"), [3, 4]),
    ],
)
def test_where_keeps_the_rows_that_match(tmp_path, where, counts):
    assert read(saved(tmp_path, SITES), where=where)["n"] == counts


def test_rows_left_out_still_settle_the_order_of_dates(tmp_path):
    path = saved(tmp_path, "date,n\n03/13/2020,1\n03/01/2020,2\n")
    assert read(path, where=dict(n=2))["date"] == [pd.Timestamp("2020-03-01")]
    assert read(path, where=dict(date="2020-03-01"))["n"] == [2]


@pytest.mark.parametrize(
    ("where", "words"),
    [
        (dict(site="Nroth"), "Did you mean 'North'"),
        (dict(sit="North"), "Did you mean 'site'"),
        (dict(site="East", plot=1), "at once"),
        ("site=North", "must be a dict"),
    ],
)
def test_a_where_that_matches_nothing_is_refused(tmp_path, where, words):
    with pytest.raises(ej.InputError, match=words):
        read(saved(tmp_path, SITES), where=where)


@pytest.mark.parametrize(("other", "words"), [("aa", "'aa' are left out"), ("", "an empty cell")])
def test_where_warns_of_rows_that_may_belong(tmp_path, other, words):
    with pytest.warns(UserWarning, match=words):
        assert read(saved(tmp_path, f"type,n\nAA,1\n{other},2\n"), where=dict(type="AA"))["n"] == [1]


def test_where_applies_to_a_data_frame(tmp_path):
    frame = pd.DataFrame(dict(plot=[1, 1, 2, 2], day=[0, 1, 0, 1], n=[8, 4, 8, 2.0]))
    assert fitted_rate(tmp_path, frame, where=dict(plot=2)) == pytest.approx(np.log(4))


def test_serials_are_dates_only_beside_dates_or_an_origin(tmp_path):
    found = read(saved(tmp_path, "day,n\n2020-03-01,43891\n43892.5,43892\n"))
    assert found == dict(day=[pd.Timestamp("2020-03-01"), pd.Timestamp("2020-03-02 12:00")], n=[43891, 43892])
    path = saved(tmp_path, "day,n\n43892,4\n43893,2\n")
    assert fitted_rate(tmp_path, path, origin="2020-03-01") == pytest.approx(np.log(2))
    with pytest.raises(ej.InputError, match="An origin goes with dates"):
        fitted_rate(tmp_path, saved(tmp_path, "day,n\n1,4\n2,2\n"), origin="2020-03-01")
    for number in (2020, 20000):
        with pytest.raises(ej.InputError, match=f"'{number}' is not a date"):
            read(saved(tmp_path, f"day,n\n2020-03-01,8\n{number},4\n"))


def test_full_width_digits(tmp_path):
    found = read(saved(tmp_path, "day,n\n２０２０／０３／０１,－１２．５\n2020年3月2日,１，２３４．５\n"))
    assert found == dict(day=[pd.Timestamp("2020-03-01"), pd.Timestamp("2020-03-02")], n=[-12.5, 1234.5])


def test_the_options_of_fit(tmp_path):
    path = saved(tmp_path, "site,day,n\nЮг,1,4\nЮг,2,2\nСевер,1,1\nЗапад,3,1\n", "cp1251")
    fit = ("fit", model_file(tmp_path, DECAY), path, "--time", "day", "--observe", "x=n", "--estimate", "k")
    found = answer(*fit, "--starts", 1, "--encoding", "cp1251", "--where", "site=Юг", "--where", "site=Запад")
    assert found["estimates"]["k"] == pytest.approx(np.log(2))
    assert "COLUMN=VALUE" in command(*fit, "--where", "Юг").stderr
    assert "no sheet 'A'" in command(*fit, "--sheet", "A").stderr


def test_sweep_has_the_options_that_its_errors_advise(tmp_path):
    book = workbook(tmp_path, A=[["stock"], [1], [2]], B=[["stock"], [3], [4]])
    text = saved(tmp_path, "stock;growth\n1,500;1\n２００;1\n", "gbk")
    for path, advised, options, cost in (
        (book, "--sheet", ["--sheet", "B"], 15),
        (text, "--encoding", ["--encoding", "gbk", "--decimal", ","], 7.5),
    ):
        sweep = ("sweep", MODELS / "timber.toml", "--members", path)
        assert advised in command(*sweep).stderr
        assert answer(*sweep, *options)["outputs"]["cost"]["least"] == pytest.approx(cost)
