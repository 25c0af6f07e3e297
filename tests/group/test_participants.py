"""Tables of participants and sessions, as spreadsheets, R and people leave them."""

import pytest

from na_pipeline.errors import InputError
from na_pipeline.group import cells
from na_pipeline.group.participants import read_participants
from tests.findings import codes, facts

CLEAN = [
    {"group": "HC", "age": "40.5"},
    {"group": "MS", "age": "n/a"},
    {"group": "MS", "age": "61"},
]


def join(folder, text, scans=("01", "02", "10"), **files):
    """Join tables to scans such as ``01`` and ``01 ses-a``; return the rows and the warnings."""
    for name, content in {"participants.tsv": text, **files}.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(content, encoding="utf-8")
    ids = [
        {"participant_id": f"sub-{subject}", "session_id": session, "scan_id": scan}
        for scan in scans
        for subject, session, *_ in [[*scan.split(), "n/a"]]
    ]
    found = read_participants([folder], {scan["participant_id"] for scan in ids})
    rows, warnings = found.join(ids)
    return rows, warnings + found.warnings, found


@pytest.mark.parametrize(
    "text",
    [
        "participant_id\tgroup\tage\nsub-01\tHC\t40.5\nsub-02\tMS\tNA\nsub-10\tMS\t61\n",
        "Participant ID;group;age\n1;HC;40,5\n2;MS;#N/A\n10;MS;61\n;;\n",
        "ParticipantID,group,age\nSub-01,HC,40.5\nSUB_02,MS,-\nsub10,MS,61\n",
        ",participant_id,group,age\n0,1.0,HC,40.5\n1,2.0,MS,NaN\n2,10.0,MS,61\n",
        '"","Participant.ID","group","age"\n"1",1,"HC",40.5\n"2",2,"MS",NA\n"4",10,"MS",61\n',
        "participant_id\tgroup\tage\n1\tsub-01\tHC\t40.5\n2\tsub-02\tMS\tNA\n3\tsub-10\tMS\t61\n",
        '"participant_id" "group" "age"\n"1" 1 "HC" 40.5\n"2" 2 "MS" NA\n"3" 10 "MS" 61\n',
        "participant_id\tsession_id\tgroup\tage\n01\t1\tHC\t40.5\n02\t1\tMS\t\n10\tNA\tMS\t61\n",
    ],
)
def test_every_way_of_saving_gives_the_same_rows(tmp_path, text):
    assert join(tmp_path, text)[:2] == (CLEAN, [])


def test_totals_and_footnotes_are_no_participants(tmp_path):
    text = "participant_id\tage\n01\t40,5\n02\t3\n10\t61\n11\t7\nTotal\tabout 100\n\t35\nn = 4\n"
    rows, warnings, found = join(tmp_path, text)
    assert [row["age"] for row in rows] == ["40.5", "3", "61"]
    assert found.ids == {"sub-01", "sub-02", "sub-10", "sub-11"}
    assert facts(warnings, "rows-ignored")["starts"] == ["Total", "35", "n = 4"]


def test_a_label_is_matched_loosely_only_where_that_has_one_reading(tmp_path):
    rows, warnings, _ = join(tmp_path, "participant_id\tx\n1\ta\n2\tb\n", ("1", "01", "02", "002"))
    assert rows == [{"x": "a"}, {}, {}, {}]
    assert facts(warnings, "participants-unlisted")["names"] == ["sub-01", "sub-02", "sub-002"]


def test_sessions_are_joined_without_their_zeros_and_the_unmatched_named(tmp_path):
    text = "participant_id\tSession ID\tage\n01\t1\t40\n01\t2\t42\n02\t1\t50\n02\t2\t52\n"
    rows, warnings, _ = join(tmp_path, text, ("01 ses-02", "01 ses-01", "01 ses-03", "02"))
    assert rows == [{"age": "42"}, {"age": "40"}, {}, {}]
    assert facts(warnings, "sessions-unlisted")["names"] == ["01 ses-03", "02"]


def test_sessions_files_add_columns_and_overrule_the_participant(tmp_path):
    visits = {
        "sub-01/sub-01_sessions.tsv": "session_id\tAge\tdrug\nses-a\t42\ton\nses-b\tNA\toff\n"
    }
    text = "participant_id\tage\tsex\nsub-01\t40\tF\nsub-02\t50\tM\n"
    rows, warnings, found = join(tmp_path, text, ("01 ses-a", "01 ses-b", "02 ses-a"), **visits)
    assert (found.columns, warnings) == (("age", "sex", "drug"), [])
    assert rows == [
        {"age": "42", "sex": "F", "drug": "on"},
        {"age": "n/a", "sex": "F", "drug": "off"},
        {"age": "50", "sex": "M"},
    ]


def test_levels_that_differ_in_capitals_are_one_unless_declared(tmp_path):
    text = "participant_id\tgene\n01\tAA\n02\tAa\n10\tAa\n"
    rows, warnings, _ = join(tmp_path, text)
    assert {row["gene"] for row in rows} == {"Aa"}
    assert facts(warnings, "levels-respelled")["changes"] == ["AA as Aa"]
    declared = {"participants.json": '{"gene": {"Levels": {"AA": "", "Aa": ""}}}'}
    assert [row["gene"] for row in join(tmp_path, text, **declared)[0]] == ["AA", "Aa", "Aa"]


def test_a_level_typed_in_several_ways_is_one():
    typed = ["Caf\u00e9", "Caf\u00e9", "Cafe\u0301", "caf\u00e9.", "+", "-"]
    assert cells.respell(typed) == dict.fromkeys(typed[2:4], typed[0])


def test_a_table_under_another_name_is_pointed_out(tmp_path):
    (tmp_path / "participants.xlsx").touch()
    assert codes(read_participants([tmp_path], ()).warnings) == ["participants-misnamed"]


def test_a_sessions_file_without_sessions_is_refused(tmp_path):
    with pytest.raises(InputError, match="one column session_id"):
        join(tmp_path, "participant_id\n01\n", **{"sub-01/sub-01_sessions.tsv": "a\tb\n1\t2\n"})


@pytest.mark.parametrize(
    ("column", "tidied"),
    [
        (["10", "2,5", "\N{MINUS SIGN}3", "?"], ["10", "2.5", "-3", "n/a"]),
        (["1,234", "0,5"], ["1.234", "0.5"]),
        (["1,234", "2,500"], ["1,234", "2,500"]),
        (["+", "-", "none", "N/A"], ["+", "-", "none", "n/a"]),
    ],
)
def test_cells_are_read_as_people_type_them_unless_ambiguous(column, tidied):
    assert list(map(cells.tidy(column).get, column)) == tidied


@pytest.mark.parametrize(
    ("column", "odd"),
    [
        (["40", "51", "89+"], "89+"),
        ([f"{age} y" for age in range(40, 50)], "40 y"),
        (["1,234", "2,500", "3,100", "4,000"], "1,234"),
        (["3T", "7T"] * 2, None),
        (["HC", "MS", "1"], None),
    ],
)
def test_a_cell_that_spoils_a_column_of_numbers_is_found(column, odd):
    assert cells.not_a_number(column) == odd
