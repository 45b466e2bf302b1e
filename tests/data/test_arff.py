"""Reading ARFF as Weka, OpenML and people write it."""

import gzip
import io
import math

import pytest
import torch
from scipy.io import arff
from torch.testing import assert_close

from spiketorch.data import DataError, read_table
from spiketorch.data.tables.new_rows import read_new_rows

pytestmark = pytest.mark.filterwarnings("ignore:leaves")

HEAD = """% Leaves, made up; it's a comment, with commas
@relation leaves

@attribute length numeric
@attribute 'stem width' real
@attribute lobes {3,5}
@attribute kind {oak,'red maple'}
@data
"""
ROWS = [
    (f"{n % 7 * 1.125:.3f}", n % 5, (3, 5)[n % 3 > 0], ("oak", "'red maple'")[n % 2])
    for n in range(20)
]
INPUTS = torch.tensor([[float(a), b, c == 3, c == 5] for a, b, c, _ in ROWS], dtype=torch.float64)


def dense(separator=",", end="\n"):
    return "".join(separator.join(map(str, row)) + end for row in ROWS)


def sparse(end="\n"):
    omitted = "0.000", 0, 3, "oak"
    rows = ([f"{n} {cell}" for n, cell in enumerate(row) if cell != omitted[n]] for row in ROWS)
    return "".join(f"{{{', '.join(row)}}}{end}" for row in rows)


@pytest.fixture
def saved(tmp_path):
    def saved(content):
        (path := tmp_path / "leaves").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return path

    return saved


WRITTEN = {
    "plain": HEAD + dense(),
    "capitals": HEAD.replace("@attribute", "@ATTRIBUTE")
    .replace("@data", "@Data")
    .replace("real", "REAL")
    .replace("@relation", "@RELATION")
    + dense(),
    "double quotes": (HEAD + dense()).replace("'", '"'),
    "no quotes in the rows": HEAD + dense().replace("'", ""),
    "spaces after commas": HEAD.replace("{3,5}", "{ 3 , 5 }") + dense(" , "),
    "tabs": HEAD.replace("attribute ", "attribute\t") + dense("\t"),
    "spaces": HEAD + dense("  "),
    "a comma ends each row": HEAD + dense(end=",\n"),
    "comments": HEAD.replace("5}", "5} % or {7}") + dense(end=" % it's, so\n\n%\n"),
    "sparse": HEAD + sparse(),
    "weights": HEAD + dense(end=", {2.5}\n"),
    "sparse with weights": HEAD + sparse(end=",{2}\n"),
    "KEEL's": HEAD.replace("real", "real[0, 4]")
    .replace("s {", "s{")
    .replace("@data", "@outputs kind\n@data")
    + dense(),
    "Windows": (HEAD + dense()).replace("\n", "\r\n").encode("utf-8-sig"),
    "a comment in cp1252": f"% Universität\n{HEAD}{dense()}".encode("cp1252"),
    "UTF-16": (HEAD + dense()).encode("utf-16"),
    "gzip": gzip.compress((HEAD + dense()).encode()),
}


@pytest.mark.parametrize("way", WRITTEN)
def test_each_way_of_writing_gives_the_same_table_and_the_same_new_rows(saved, way, recwarn):
    table = read_table(saved(WRITTEN[way]))
    assert table.features == ("length", "stem width", "lobes = 3", "lobes = 5")
    assert (table.classes, table.labels.tolist()) == (("oak", "red maple"), [0, 1] * 10)
    assert_close(table.inputs, INPUTS, rtol=0, atol=0)
    assert len(recwarn) == 1 + ("weights" in way)  # and that lobes has categories
    rows = read_new_rows(saved(WRITTEN[way]), table.state())
    assert_close(torch.stack([row.features for row in rows]), INPUTS, rtol=0, atol=0)


def test_missing_numbers_agree_with_scipy(saved):
    content = HEAD + dense().replace(",4,", ",?,")
    expected = arff.loadarff(io.StringIO(content.replace("'red maple'", "elm")))[0][
        "stem width"
    ].copy()
    table = read_table(saved(content))
    assert table.describe()["missing_values"] == 4
    assert_close(table.inputs[:, 1], torch.from_numpy(expected), equal_nan=True)
    assert table.row_numbers[0] == 9


def test_strings_and_dates_are_text_whatever_they_hold(saved):
    head = "@relation r\n@attribute 'it\\'s' string\n@attribute day date \"yyyy-MM-dd HH:mm\"\n"
    head += "@attribute zip string\n@attribute kind {a,b}\n@data\n"
    notes = [r"'50%, {or} \'so\''", "O'Brien", "?", r'"two\nlines"']
    rows = [f"{notes[n % 4]},'2020-01-{n + 1:02} 10:00',{n % 2},{'ab'[n % 2]}" for n in range(20)]
    table = read_table(saved(head + "\n".join(rows)))
    assert [column.name for column in table.columns] == ["it's", "zip"]
    assert table.columns[0].categories == ("50%, {or} 'so'", "O'Brien", "two lines")
    assert (table.columns[1].categories, list(table.left_out)) == (("0", "1"), ["day"])


def test_the_user_overrules_a_declaration(saved):
    table = read_table(saved(HEAD + dense()), numeric=["lobes"], categorical=["stem width"])
    assert [len(column.categories) for column in table.columns] == [0, 5, 0]


def test_new_rows_are_matched_by_name_and_need_no_class(saved):
    state = read_table(saved(HEAD + dense())).state() | {"decimal": "comma"}
    head = "@relation new\n@attribute kind {oak}\n@attribute LOBES {5,3}\n"
    head += "@attribute 'stem width' real\n@attribute length real\n@data\n"
    first, second = read_new_rows(saved(head + "?,3,?,1.250\n{0 ?,2 4}"), state)
    assert first.features.tolist() == pytest.approx([1.25, math.nan, 1, 0], nan_ok=True)
    assert (second.number, second.features.tolist()) == (8, [0, 4, 0, 1])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEAD, "no rows of data"),
        (HEAD.replace("@data", ""), "no @data line"),
        (HEAD.replace("@data", "") + dense(), "row 9 comes before @data"),
        ("@relation r\n@data\n1,2", "no @attribute"),
        (HEAD.replace("real", "relational") + dense(), 'row 5 gives "stem width" the type'),
        (HEAD.replace("'stem width'", "stem width") + dense(), "name with spaces in quotes"),
        (HEAD + dense() + "1,2,oak", "row 29, column 4 is absent"),
        (HEAD + dense(end=",7\n"), "row 9, column 5 holds"),
        (HEAD + dense().replace(",4,", ",A4,"), '"A4" is not a number'),
        (HEAD + dense() + "{4 1}", "row 29 .* from 0 to 3"),
        (HEAD + dense() + "{0 1, 1", "row 29 opens a brace"),
    ],
    ids=range(11),
)
def test_a_damaged_file_is_refused_with_the_place(saved, content, message):
    with pytest.raises(DataError, match=message):
        read_table(saved(content))
