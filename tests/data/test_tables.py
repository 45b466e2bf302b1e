"""Reading tables as people save them."""

import codecs
import gzip
import io
import math
import re
import zipfile

import openpyxl
import pytest
import torch
from torch.testing import assert_close

from spiketorch.data import DataError, read_table
from spiketorch.data.tables import grid, headings

HEADER = ["Länge", "mass", "count", "species"]
CLASSES = ("Adélie", "Gentoo", "King penguin")
ROWS = [[(7 * n % 11 - 3) / 4, 1000.5 + 37 * n, n * n % 7, CLASSES[n % 3]] for n in range(18)]
INPUTS = torch.tensor([row[:3] for row in ROWS], dtype=torch.float64)

pytestmark = pytest.mark.filterwarnings("ignore:table.csv")


def text(rows, separator=",", end="\n"):
    return "".join(separator.join(map(str, row)) + end for row in rows)


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def changed(row, column, value):
    """The table with its header, and `value` at this place in the file, counted from 1."""
    rows = [list(cells) for cells in (HEADER, *ROWS)]
    rows[row - 1][column - 1] = value
    return text(rows)


def with_column(name, values):
    return text(
        [[name, *HEADER], *([value, *row] for value, row in zip(values, ROWS, strict=True))]
    )


def commas(content):
    return content.replace(".", ",")


def thousands(content, mark):
    return re.sub(r"\b1(\d{3})\b", rf"1{mark}\1", content)


@pytest.fixture
def read(tmp_path):
    def read(content, *target, **options):
        path = tmp_path / "table.csv"  # the name must never decide the format
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, *target, **options)

    return read


def assert_is_the_table(table):
    assert_close(table.inputs, INPUTS, rtol=0, atol=0)
    assert tuple(map(str.casefold, table.classes)) == tuple(map(str.casefold, CLASSES))
    assert table.labels.tolist() == [n % 3 for n in range(18)]


def untidy_labels(rows):
    ways = [str, str, str, str.upper, "  {} ".format, str.lower, "{}\u00a0".format]
    return [
        [*row[:3], ways[n % 7](row[3]) if row in ROWS else row[3]] for n, row in enumerate(rows)
    ]


SAVED = {
    "comma": text,
    "semicolon": lambda rows: text(rows, ";"),
    "tab": lambda rows: text(rows, "\t"),
    "bar": lambda rows: text(rows, "|"),
    "aligned with spaces": lambda rows: text([[*r[:3], f'"{r[3]}"'] for r in rows], "   "),
    "spaces after commas": lambda rows: text(rows, " , "),
    "a separator ends each row": lambda rows: text(rows, ";", ";\n"),
    "sep line": lambda rows: "sep=;\n" + text(rows, ";"),
    "all quoted": lambda rows: text([[f'"{cell}"' for cell in row] for row in rows]),
    "all in single quotes": lambda rows: text([[f"'{cell}'" for cell in row] for row in rows]),
    "as Python prints": lambda rows: text([map(repr, row) for row in rows], ", "),
    "single quotes and spaces": lambda rows: text([map(repr, row) for row in rows], " "),
    "single quotes and semicolons": lambda rows: commas(text([map(repr, r) for r in rows], ";")),
    "decimal commas": lambda rows: commas(text(rows, ";")),
    "decimal commas and tabs": lambda rows: commas(text(rows, "\t")),
    "quoted decimal commas": lambda rows: text([[commas(f'"{c}"') for c in row] for row in rows]),
    "thousands by points": lambda rows: thousands(commas(text(rows, ";")), "."),
    "thousands by commas": lambda rows: thousands(text(rows, "\t"), ","),
    "thousands by spaces": lambda rows: thousands(commas(text(rows, ";")), "\u202f"),
    "typeset minus": lambda rows: text(rows).replace("-", "−"),
    "title": lambda rows: "Penguins of 2024\n" + text(rows),
    "title with a comma": lambda rows: "Penguins, weighed\n\n" + text(rows),
    "padded titles": lambda rows: "Penguins;;;\nSeason 2;;;\n;;;\n" + text(rows, ";"),
    "blank rows": lambda rows: "\n" + text(rows[:5]) + "\n,,,\n \n" + text(rows[5:]) + "\n\n",
    "CRLF": lambda rows: text(rows, end="\r\n"),
    "CR": lambda rows: text(rows, end="\r"),
    "no last line ending": lambda rows: text(rows).rstrip(),
    "untidy labels": lambda rows: text(untidy_labels(rows)),
    "decomposed accents": lambda rows: text(rows[:9]) + text(rows[9:]).replace("é", "e\u0301"),
    "byte-order mark": lambda rows: text(rows).encode("utf-8-sig"),
    "UTF-16": lambda rows: codecs.BOM_UTF16_LE + text(rows, "\t", "\r\n").encode("utf-16-le"),
    "UTF-16 big-endian": lambda rows: codecs.BOM_UTF16_BE + text(rows).encode("utf-16-be"),
    "UTF-16 with no mark": lambda rows: text(rows).encode("utf-16-le"),
    "cp1252": lambda rows: text(rows).encode("cp1252"),
    "gzip": lambda rows: gzip.compress(text(rows).encode()),
    "xlsx": lambda rows: workbook(data=rows),
    "xlsx with numbers as text": lambda rows: workbook(data=[list(map(str, r)) for r in rows]),
    "xlsx with a title and a margin": lambda rows: workbook(
        notes=[["see the next sheet"]], data=[["Penguins"], [], *([None, *row] for row in rows)]
    ),
    "much at once": lambda rows: gzip.compress(
        ("Messwerte;;;\r\n\r\n" + commas(text(untidy_labels(rows), ";", "\r\n"))).encode("cp1252")
    ),
}


@pytest.mark.parametrize("has_header", [True, False], ids=["header", "no header"])
@pytest.mark.parametrize("way", SAVED)
def test_each_way_of_saving_gives_the_clean_table(read, way, has_header):
    table = read(SAVED[way]([HEADER] * has_header + ROWS))
    assert_is_the_table(table)
    assert (table.features == tuple(HEADER[:3])) == has_header


@pytest.mark.filterwarnings("error")
def test_a_clean_table_gives_no_warning_and_describes_itself(read):
    description = read(text([HEADER, *ROWS])).describe()
    assert (description["rows"], description["features"]) == (18, 3)
    assert description["classes"] == dict.fromkeys(CLASSES, 6)
    means = [sum(row[column] for row in ROWS) / 18 for column in range(3)]
    assert description["column_means"] == pytest.approx(means, rel=1e-11)


@pytest.mark.parametrize("target", ["species", " SPECIES ", 1, "1"])
def test_the_target_is_found_by_name_or_number(read, target):
    assert_is_the_table(read(text([row[3], *row[:3]] for row in (HEADER, *ROWS)), target))


def test_numbers_as_classes_are_merged_and_ordered_by_value(read):
    labels = ["10", "9", "-1", "10.0", "9.0", "-1.0"] * 3
    table = read(text([*row[:3], label] for row, label in zip(ROWS, labels, strict=True)))
    assert table.classes == ("-1", "9", "10")
    assert table.labels.tolist() == [2, 1, 0] * 6


def test_classes_such_as_versions_stay_apart(read):
    labels = ["1.1", "1.10", "1.2"] * 6
    table = read(text([*row[:3], label] for row, label in zip(ROWS, labels, strict=True)))
    assert table.classes == ("1.1", "1.10", "1.2")


@pytest.mark.parametrize(
    "content",
    [
        text([HEADER, *([f"bird-{n}", *row] for n, row in enumerate(ROWS))], "\t"),
        text([["#", *HEADER], *([*row[:3], n % 3] for n, row in enumerate(ROWS))], " "),
    ],
    ids=["R's write.table", "NumPy's savetxt"],
)
def test_an_unusual_header_gives_its_names(read, content):
    table = read(content)
    assert table.features == tuple(HEADER[:3])
    assert_close(table.inputs, INPUTS)


def test_numbers_as_column_names_are_a_header(read):
    for header in ([0, 1, 2, 3], [400, 410, 420, "label"]):
        assert_is_the_table(read(text([header, *ROWS])))


def test_another_code_page_is_asked_for_and_then_read(read):
    content = text([HEADER[1:], *([*r[1:3], ("да", "нет")[n % 2]] for n, r in enumerate(ROWS))])
    with pytest.raises(DataError, match=r"row 2, column 3 .*--encoding"):
        read(content.encode("cp1251"))
    assert read(content.encode("cp1251"), encoding="cp1251").classes == ("да", "нет")


def test_a_sheet_is_chosen_by_size_or_name(read):
    content = workbook(few=[HEADER, *ROWS[:12]], all=[HEADER, *ROWS])
    with pytest.warns(UserWarning, match='read the sheet "all", not "few"'):
        assert_is_the_table(read(content))
    assert len(read(content, sheet="Few").labels) == 12
    with pytest.raises(DataError, match='"few", "all"'):
        read(content, sheet="other")


@pytest.mark.parametrize(
    ("cell", "separator", "point", "comma"),
    [("1,250", "\t", 1250, 1.25), ("1.250", ";", 1.25, 1250), ("1.250", "\t", 1.25, 1250)],
)
def test_a_doubtful_decimal_mark_is_asked_for(read, cell, separator, point, comma):
    rows = [["x", "y", "class"], *([n % 4, cell if n == 3 else 7, "ab"[n % 2]] for n in range(12))]
    with pytest.raises(DataError, match=r'row 5, column 2 \("y"\).*--decimal point'):
        read(text(rows, separator))
    assert read(text(rows, separator), decimal="point").inputs[3, 1] == point
    assert read(text(rows, separator), decimal="comma").inputs[3, 1] == comma


def test_a_doubtful_header_is_asked_for(read):
    content = text([[0, 1, 2], *([n % 5, n * n % 7, n % 3] for n in range(18))])
    with pytest.raises(DataError, match=r"row 1, column 1 .*--header-row 1, or 0"):
        read(content)
    assert [len(read(content, header_row=row).labels) for row in (0, 1)] == [19, 18]


DITTO = [[row[0], '"' if n in (4, 5) else "north", row[3]] for n, row in enumerate(ROWS)]
REFUSED = {
    "a word among numbers": (changed(6, 2, "about 5"), r'row 6, column 2 \("mass"\): "about 5"'),
    "a word in the first row": (text([["x", *ROWS[0][1:]], *ROWS]), 'row 1, column 1: "x"'),
    "infinity": (changed(7, 1, "inf"), r"row 7, column 1 .*infinite"),
    "no class": (changed(9, 4, ""), r'row 9, column 4 \("species"\): the class is empty'),
    "an unknown class": (changed(9, 4, "?"), r'row 9, column 4 .*"\?" marks a missing class'),
    "a long row": (changed(4, 3, "1,5"), "row 4, column 5 holds"),
    "a short row": (text([HEADER, *ROWS[:5], [1.5, 2], *ROWS]), "row 7, column 3 is absent"),
    "a short first row": (text([[1.5], *ROWS]), "row 1, column 2 is absent"),
    "blank rows are counted": ("\r\n\r\n" + changed(6, 2, "x"), "row 8, column 2"),
    "in a workbook": (workbook(a=[HEADER, [], *ROWS, [1, "x", 2, "Gentoo"]]), "row 21, column 2"),
    "units": (text([HEADER, ["cm", "g", "", ""], *ROWS]), "row 2, column 4 .*units"),
    "units and dashes": (text([HEADER, ["cm", "g", "n", "-"], *ROWS]), "row 2, column 4 .*units"),
    "totals": (text([HEADER, *ROWS, [9, 9, 9, "total"]]), "row 20, column 4 .*totals"),
    "bare decimal commas": (commas(text([HEADER, *ROWS])), "row 1, column 5 is absent"),
    "an open quotation mark": (changed(5, 4, '"Gentoo'), "row 5, column 4 opens a quotation"),
    "ditto marks": (text(DITTO), "row 5, column 2 opens a quotation"),
    "measurements last": (
        text(row[::-1] for row in ROWS),
        "column 4 .*too many for classes.*--target",
    ),
    "one class": (text(ROWS[::3]), 'column 4 has only one class, "Adélie"'),
    "no feature": (text([1, row[3]] for row in ROWS), "no column is left"),
    "one column": ("a\nb\nc\n", "only one column"),
    "only a header": (text([HEADER]), "no rows of data"),
    "empty": ("", "empty"),
    "cut gzip": (gzip.compress(text(ROWS).encode())[:-20], "truncated"),
    "cut xlsx": (workbook(a=ROWS)[:-200], "damaged workbook"),
    "xls": (b"\xd0\xcf\x11\xe0" + bytes(99), "old xls"),
    "a web page": ("<!DOCTYPE html><title>Sign in</title>", "web page"),
    "binary": (bytes(range(256)) * 9, "not a text table"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_a_refusal_names_the_file_and_the_place(read, case):
    content, message = REFUSED[case]
    with pytest.raises(DataError, match=f"table.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "kind"}, '--target "kind" is not a column.*1 to 4.*"species"'),
        ({"ignore": ["species"]}, "--ignore but is also the target"),
        ({"header_row": 99}, "--header-row 99"),
        ({"encoding": "klingon"}, "--encoding klingon is unknown"),
        ({"sheet": "a"}, "not an xlsx workbook"),
    ],
)
def test_a_wrong_option_is_named(read, options, message):
    with pytest.raises(DataError, match=message):
        read(text([HEADER, *ROWS]), **options)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (
            "Penguins\n" + text([HEADER, *ROWS]),
            'row 1 above the table: read as a title, "Penguins"',
        ),
        (
            text([HEADER, *ROWS[:9]]) + "\ufeff" + text([HEADER, *ROWS[9:]]),
            "row 11: left out as a repeat",
        ),
        (
            text([["lost", "lost", "lost", "Gentoo"], *ROWS]),
            "row 1 was read as the header.*column 4",
        ),
    ],
    ids=["title", "joined files", "header or data"],
)
def test_a_row_that_is_not_data_is_announced(read, content, note):
    with pytest.warns(UserWarning, match=note):
        assert_is_the_table(read(content))


@pytest.mark.parametrize(
    "rows",
    [
        [["?", "", "NA", "Gentoo"], *ROWS],
        [[row[0], ("other", 1, 2)[n % 3]] for n, row in enumerate(ROWS)],
        [[f"name {n}", f"note {n}", "abc"[n % 3], "xy"[n % 2]] for n in range(18)],
        [["abc"[n % 3], "xy"[n % 2]] for n in range(18)],
    ],
    ids=["all missing", "a word among the classes", "mostly names", "two columns of text"],
)
def test_an_odd_first_row_is_not_taken_for_a_header(read, rows):
    assert read(text(rows)).row_numbers.tolist() == list(range(1, len(rows) + 1))


@pytest.mark.parametrize("cell", ["", "?", "NA", "n/a", "NaN", "null", "#DIV/0!", "-"])
def test_a_missing_number_keeps_its_row(read, cell):
    with pytest.warns(UserWarning, match=r'median: 1 in column 2 \("mass"\) from row 6'):
        table = read(changed(6, 2, cell))
    expected = INPUTS.clone()
    expected[4, 1] = math.nan
    assert_close(table.inputs, expected, equal_nan=True)
    description = table.describe()
    assert description["missing_values"] == 1
    assert description["column_means"][1] == pytest.approx((18 * 1315 - ROWS[4][1]) / 17)


@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("year", [2024] * 18, "constant"),
        ("site", ["north", "North "] * 9, "constant"),
        ("spare", [""] * 18, "empty"),
        ("n", range(1, 19), "identifiers"),
        ("bird_id", range(100, 154, 3), "identifiers"),
        ("name", [f"bird {n}" for n in range(18)], "text with too many"),
    ],
)
def test_a_useless_column_is_left_out_and_announced(read, name, values, reason):
    with pytest.warns(UserWarning, match=f'left out as {reason}.*"{name}"'):
        table = read(with_column(name, values))
    assert_is_the_table(table)
    assert table.describe()["columns_left_out"][name].startswith(reason)


def test_the_index_of_a_filtered_data_frame_is_left_out(read):
    with pytest.warns(UserWarning, match="left out as identifiers"):
        assert_is_the_table(read(with_column("", range(0, 54, 3))))


def test_a_category_is_the_same_with_a_final_zero(read):
    table = read(with_column("site", ["1", "2", "1.0", "2.0", "1", "2"] * 3), categorical=["site"])
    assert table.features[:3] == ("site = 1", "site = 2", "Länge")
    assert table.inputs[:, 0].tolist() == [1, 0] * 9


def test_text_gives_a_feature_for_each_category(read):
    with pytest.warns(UserWarning, match=r'one feature for each category: "site" \(2\)'):
        table = read(with_column("site", ["south", "north", " NORTH", "", "north", "south"] * 3))
    assert table.features[:2] == ("site = north", "site = south")
    assert table.inputs[:4, :2].tolist() == [[0, 1], [1, 0], [1, 0], [0, 0]]


def test_a_quoted_cell_may_hold_separators_and_line_breaks(read):
    table = read(with_column("site", ['"north,\nby the bay"', "south"] * 9))
    assert table.features[0] == "site = north, by the bay"
    assert table.row_numbers[:3].tolist() == [2, 4, 5]


@pytest.mark.parametrize(
    ("cell", "meant"),
    [
        ("'north, by the bay'", "north, by the bay"),
        ("'it''s, so'", "it's, so"),
        (r"'it\'s, so'", "it's, so"),
        ("'O'Brien, Pat'", "O'Brien, Pat"),
        ("'a \"bay\"'", 'a "bay"'),
        ("\"a,'b',c\"", "a,'b',c"),
        ("'90s", "'90s"),
        ("5'", "5'"),
    ],
)
def test_single_quotes_are_told_from_apostrophes(read, cell, meant):
    table = read(with_column("site", [cell, "'south'"] * 9))
    assert set(table.columns[0].categories) == {meant, "south"}


def test_apostrophes_in_two_cells_do_not_join_them(read):
    rows = [[("'90s", "now")[n % 2], n % 5, ("rockin'", "calm")[n % 2]] for n in range(18)]
    assert read(text(rows)).classes == ("calm", "rockin'")


CODES = {
    "tickets": [f"A/5 {n}" if n % 4 == 0 else 7000 + 13 * n for n in range(120)],
    "one invoice of many": ["C536" if n == 0 else 7000 + 13 * n for n in range(120)],
    "mostly words": [f"room {n}" if n % 9 < 5 else 13 * n for n in range(120)],
    "diagnoses": [f"V{n}" if n % 20 == 0 else 250 + n / 4 for n in range(120)],
    "doors": [("5more", 2, 3, 4)[n % 4] for n in range(120)],
}


@pytest.mark.parametrize("has_header", [True, False], ids=["header", "no header"])
@pytest.mark.parametrize("kind", CODES)
def test_a_column_of_mixed_codes_is_text(read, kind, has_header):
    rows = [[code, n % 7 / 2, n % 2] for n, code in enumerate(CODES[kind])]
    with pytest.warns(UserWarning, match="column 1.*stands among numbers"):
        table = read(text([["code", "x", "class"]] * has_header + rows))
    assert table.inputs[:, -1].tolist() == [row[1] for row in rows]
    assert table.inputs.shape[1] == (5 if kind == "doors" else 1)


def test_names_that_repeat_in_joined_files_are_no_codes(read):
    table = read(text([["x1", "y"], [3, 0], [5, 1]] * 5))
    assert table.inputs.flatten().tolist() == [3, 5] * 5


def test_a_first_row_of_codes_is_no_header(read):
    rows = [[code, code, n % 7, n % 2] for n, code in enumerate(CODES["tickets"])]
    table = read(text([["out", "back", "x", "class"], *rows]))
    assert (table.features, len(table.labels)) == (("x",), 120)


@pytest.mark.parametrize(
    "values", [[1.5, 2.5, "<0.5"] * 6, [1.5, 2.5, "unknown"] * 6, [4, 5] * 8 + ["1O", 6]]
)
def test_words_among_measurements_are_no_codes(read, values):
    with pytest.raises(DataError, match="is not a number"):
        read(with_column("dose", values))


SHUFFLED = [37 * n % 101 for n in range(100)]


def with_second_column(name, values):
    rows = ([n % 7 / 2, value, "ab"[n % 2]] for n, value in enumerate(values))
    return text([["x", name, "class"], *rows])


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("patient", [500 + n * n for n in range(100)]),
        ("patient", [204_817 + 7001 * n for n in SHUFFLED]),
        ("patient", [3 * n for n in SHUFFLED]),
        ("Sample code number", [n**3 for n in SHUFFLED[:70] + SHUFFLED[:30]]),
        ("patient_id", [n // 10 for n in SHUFFLED]),
    ],
    ids=["sorted", "of one length", "never repeated", "named", "with ten rows each"],
)
def test_a_likely_identifier_is_kept_with_a_warning(read, name, values, recwarn):
    assert read(with_second_column(name, values)).inputs[:, 1].tolist() == values
    assert f'look like identifiers: "{name}"' in str(recwarn.pop().message)
    read(with_second_column(name, values), numeric=[name])
    assert not recwarn


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("mean", "spread"), [(40, 10), (4000, 800), (90_000, 30_000)])
def test_whole_measurements_are_no_identifiers(read, mean, spread):
    noise = torch.randn(200, generator=torch.Generator().manual_seed(0))
    values = (mean + spread * noise).abs().long().tolist()
    assert read(with_second_column("mass", values)).features == ("x", "mass")


def test_the_user_decides_a_columns_kind(read):
    content = with_column("n", range(1, 19))
    assert read(content, numeric=["n"]).inputs[:, 0].tolist() == list(range(1, 19))
    assert read(content, ignore=["mass", 4]).features == ("Länge",)
    assert read(content, categorical=["count"]).features[2:] == tuple(
        f"count = {value}" for value in (0, 1, 2, 4)
    )
    assert_is_the_table(read(with_column("spare", [""] * 18), numeric=["spare"]))


@pytest.mark.parametrize("way", ["comma", "gzip", "xlsx"])
@pytest.mark.parametrize(("limit", "value"), [("MAX_BYTES", 300), ("MAX_CELLS", 60)])
def test_a_table_over_a_limit_is_refused(read, monkeypatch, way, limit, value):
    monkeypatch.setattr(grid, limit, value)
    with pytest.raises(DataError, match=r"over the limit of .*(MiB unpacked|60 cells)"):
        read(SAVED[way]([HEADER, *ROWS]))


def test_the_stated_limits(read):
    assert (grid.MAX_BYTES, grid.MAX_CELLS) == (256 * 2**20, 50_000_000)
    with pytest.raises(DataError, match="20,001 columns, and the limit is 20,000"):
        read(text([[1] * (headings.MAX_COLUMNS + 1)] * 2))


def test_a_workbook_that_swells_is_refused_unread(read):
    buffer = io.BytesIO(workbook(a=ROWS))
    with zipfile.ZipFile(buffer, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(2**24))
    with pytest.raises(DataError, match="over 100 times its size"):
        read(buffer.getvalue())
