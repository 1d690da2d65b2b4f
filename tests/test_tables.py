import numpy as np
import pandas as pd
import pytest

import ecojax as ej
from ecojax.tables.reader import RawTable

CLEAN = "day,café count\n1,1234.5\n2,\n3,7\n"
EXPECTED = [[1, 2, 3], [1234.5, np.nan, 7]]


def saved(folder, text, encoding="utf-8"):
    (folder / "data.csv").write_bytes(text.encode(encoding))
    return folder / "data.csv"


def columns(path, **options):
    table = RawTable(path, ["day", "café count"], **options)
    return [table.numbers(name) for name in ("day", "café count")]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((CLEAN.replace("\n", "\r\n"), encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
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
