import math

import openpyxl
import pytest

import spiketorch as st
from spiketorch.data.tables.new_rows import read_new_rows

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROWS = [f"{n},{n % 7}.5,{'ab'[n % 2]},{('red', 'sky blue')[n % 3 > 0]},{n % 5}" for n in range(20)]
ROW = [1.5, 0.0, 1.0, 3.0]


@pytest.fixture
def read(tmp_path):
    def read(text, header="id,mass,kind,colour,eggs\n", **options):
        (path := tmp_path / "table.csv").write_text(header + "\n".join(ROWS))
        table = st.data.read_table(path, 3, ignore=[1])
        if isinstance(text, str):
            path.write_text(text)
        else:
            text.save(path)
        return read_new_rows(path, table.state(), **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "id,mass,kind,colour,eggs\n7,1.5,a,sky blue,3",
        "EGGS,remark,Colour, mass\n3,x,Sky  Blue,1.5\n",
        "Birds of May\n\nmass;colour;eggs\n1,5;sky blue;3",
        "mass\tcolour\teggs\tkind\n1.5\tsky blue\t3\t",
        "7,1.5,a,sky blue,3",
        "7,1.5,,sky blue,3,,",
        "7;1,5;sky blue;3",
        "1.500,sky blue,3",
        "'mass','colour','eggs'\n'1.5','sky blue',3",
        "Birds of May\n1.5,sky blue,3",
    ],
)
def test_one_row_in_any_layout_gives_the_same_features(text, read):
    (row,) = read(text)
    assert (row.features.tolist(), row.note) == (ROW, "")
    assert row.number == len(text.splitlines())


def test_a_first_row_of_unknown_words_is_announced_as_the_header(read):
    with pytest.warns(UserWarning, match="row 1 was read as a header.*--header-row 0"):
        assert len(read("heavy,red,many\n1.5,sky blue,3", header="")) == 1


def test_a_run_that_stored_names_with_their_single_quotes_still_reads_its_rows(tmp_path):
    columns = [
        {"name": "'mass'", "position": 1, "categories": ()},
        {"name": "'colour'", "position": 2, "categories": ("'red'", "'sky blue'")},
    ]
    (path := tmp_path / "new.csv").write_text("'mass','colour'\n1.5,'sky blue'")
    (row,) = read_new_rows(path, {"columns": columns, "separator": ",", "decimal": "point"})
    assert (row.features.tolist(), row.note) == ([1.5, 0, 1], "")


def test_a_workbook_is_read(read):
    book = openpyxl.Workbook()
    for row in (["eggs", "mass", "colour"], [3, 1.5, "sky blue"]):
        book.active.append(row)
    assert read(book)[0].features.tolist() == ROW


@pytest.mark.parametrize("header", ["", "n,weight,hue,clutch\n"])
def test_a_table_that_had_no_names_is_matched_by_order(header, read):
    with pytest.warns(UserWarning, match="without the class"):
        (row,) = read(f"{header}7,1.5,sky blue,3", header="")
    assert row.features.tolist() == ROW


def test_every_row_comes_back_with_what_was_assumed_or_is_wrong(read):
    lines = ["?,red,3", "1.5,green,3", "1.5,,3", "heavy,red,3", "1.5,red", "1,2,red,3", "inf,red,3"]
    with pytest.warns(UserWarning, match="row 9 is the header again"):
        rows = read("\n".join(["mass,colour,eggs", *lines, "mass,colour,eggs"]))
    assert [row.number for row in rows] == list(range(2, 9))
    assert math.isnan(rows[0].features[0])
    assert rows[1].features.tolist() == rows[2].features.tolist() == [1.5, 0, 0, 3]
    assert all(row.features is None for row in rows[3:])
    notes = ["median", '"green"', "missing", "not a number", "2 cells", "4 cells", "infinite"]
    assert all(note in row.note for note, row in zip(notes, rows, strict=True))


def test_a_doubtful_decimal_mark_is_never_guessed(read):
    assert "--decimal" in read("1,500;red;3")[0].note
    assert read("1,500;red;3", decimal="comma")[0].features[0] == 1.5
    assert read("1,500;red;3\n2,5;red;3")[0].features[0] == 1.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mass,colour\n1.5,red", 'called "eggs"'),
        ("weight,hue,clutch\n1.5,red,3", 'called "mass"'),
        ("mass,mass,colour,eggs\n1,2,red,3", 'called "mass"'),
        ("1.5,3", "have 2 cells"),
        ("mass,colour,eggs", "no rows"),
        ("", "empty"),
    ],
)
def test_other_columns_are_refused(text, message, read):
    with pytest.raises(st.data.DataError, match=message):
        read(text)
