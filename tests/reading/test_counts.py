import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pdisorder
from pdisorder import DataWarning, datasets, read_counts

COUNTS = datasets.coal_yearly()


@pytest.fixture
def read(tmp_path):
    def write_and_read(lines, **options):
        (tmp_path / "data.csv").write_text("\n".join(lines))
        return read_counts(tmp_path / "data.csv", **options)

    return write_and_read


def rows(form):
    return [form.format(count=int(count), year=1851 + i) for i, count in enumerate(COUNTS)]


@pytest.mark.parametrize(
    "lines",
    [
        ["year,disasters", *rows("{year},{count}")],
        ["Disasters;YEAR", *rows("{count},0;{year}")[::-1]],
        ["Coal mines, by year", "year\tstate\tcases", *rows("{year}\t0\t{count}")],
        ["date,n", *rows("{year}-01-01,{count}")],
        rows("{year},{count}"),
        rows("{year} {count}"),
        rows("{count:.18e}"),
        rows("{count}\n"),
        ["Coal report", '""', *rows("{count}")],
        [row.replace(".", ",") for row in rows("{count:.3e}")],
    ],
)
def test_layouts(read, lines):
    assert_array_equal(read(lines), COUNTS)


@pytest.mark.parametrize("row", ['2,"1,250"', "2;1.250", "2;1 250"])
def test_thousands(read, row):
    mark = row[1]
    assert read([f"day{mark}n", f"1{mark}990", row]).tolist() == [990, 1250]


@pytest.mark.parametrize(
    "lines",
    [
        ["n", "4", "5", "NA", "0"],
        ["n", "4", "5", '""', "0"],
        ["week,n", "1,4", "2,5", "3,", "4,0"],
        ["week,n", "1,4", "2,5", "4,0"],
        ["month,n", "2020-01,4", "2020-02,5", "2020-04,0"],
    ],
)
def test_a_missing_bin_is_not_zero(read, lines):
    with pytest.warns(DataWarning, match="1 missing bin as"):
        assert_array_equal(read(lines), [4, 5, np.nan, 0])


def test_labels_that_wrap_round(read):
    assert read(["week,n", "201151,1", "201152,2", "201201,3"]).tolist() == [1, 2, 3]
    with pytest.warns(DataWarning, match="wraps"):
        assert read(["week,n", "51,1", "52,2", "1,3", "2,4"]).tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("bad", ["2.5", "few"])
def test_a_bad_count_gets_its_line(read, bad):
    with pytest.raises(ValueError, match="line 3:"):
        read(["day,n", "1,4", f"2,{bad}", "3,5", "4,5"])


def test_several_likely_columns(read):
    lines = ["week,Berlin,Bremen", "1,4,0", "2,5,1"]
    with pytest.raises(ValueError, match="'Berlin', 'Bremen' with column"):
        read(lines)
    assert read(lines, column="bremen").tolist() == read(lines, column=3).tolist() == [0, 1]


@pytest.mark.parametrize(
    "lines", [["year,n"], ["year,n", *rows("{year},")], ["year", *rows("{year}")]]
)
def test_labels_are_not_taken_for_counts(read, lines):
    with pytest.raises(ValueError, match="counts"):
        read(lines)


@pytest.mark.parametrize(
    ("times", "words"),
    [([0, 1, 2], "3 bins from 0 to 3"), ([0, 5, 10], "3 bins of width 5 from 0")],
)
def test_bins_with_no_dates_are_described_without_a_unit(tmp_path, times, words):
    path = tmp_path / "data.csv"
    path.write_text("time,count\n" + "".join(f"{time},7\n" for time in times))
    assert words in repr(pdisorder.read(path))
