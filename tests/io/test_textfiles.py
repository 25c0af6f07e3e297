import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from na_pipeline.errors import InputError
from na_pipeline.io.textfiles import read_json, read_table, read_text, read_toml


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "file"

    def saved(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return saved


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(saved, encoding, end):
    assert read_json(saved(f'{{{end}"a": "é"}}'.encode(encoding))) == {"a": "é"}
    assert read_toml(saved(f'a = "é"{end}b = 1{end}'.encode(encoding))) == {"a": "é", "b": 1}
    table = read_table(saved(f"a\tb{end}é\t01{end}".encode(encoding)))
    assert table.to_dict("list") == {"a": ["é"], "b": ["01"]}


@pytest.mark.parametrize(
    "text",
    [
        "id\tage\nsub-01\t007\nsub-02\tn/a\n",
        "id;age\nsub-01;007\nsub-02;\n",
        'sep=,\n"id","age"\n"sub-01", "007"\nsub-02\n',
        "Our study, 2024\t\n\nid \t age\t\n\t\t\nsub-01\t007\t\nsub-02\t\t\n\n",
    ],
)
def test_tables_as_spreadsheets_save_them(saved, text):
    assert read_table(saved(text)).to_dict("list") == {
        "id": ["sub-01", "sub-02"],
        "age": ["007", "n/a"],
    }


def test_cells_stay_text(saved):
    assert read_table(saved("a\tb\n=1+1\tNA\n1,5\t<b>\n")).to_numpy().tolist() == [
        ["=1+1", "NA"],
        ["1,5", "<b>"],
    ]


@pytest.mark.parametrize(
    ("read", "content", "cause"),
    [
        (read_text, "a\nMüller".encode("cp1252"), "0xfc in line 2"),
        (read_text, b"PK\3\4\0\0", "not a text file"),
        (read_text, "/annex/objects/SHA256E-s1--ab.json\n", "datalad get"),
        (read_json, " \n", "is empty"),
        (read_json, '{"a": 1,\n}', "line 2"),
        (read_json, "[1]", "no JSON object"),
        (read_json, '{"a": 1, "a": 2}', "two different values"),
        (read_toml, "", "is empty"),
        (read_toml, "a = 0,5", "line 1"),
        (read_table, "a\ta\n1\t2", "two columns named 'a'"),
        (read_table, "a\tb\n1\t2\t3", "'3' in line 2"),
        (read_table, 'a\tb\n"1\t2\n3\t4', "quotation mark"),
    ],
)
def test_what_cannot_be_read_is_named(saved, read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(saved(content))


@settings(max_examples=200)
@given(
    st.binary() | st.text('ab1.,;\t\n"{}[]:= '), st.sampled_from([read_json, read_toml, read_table])
)
def test_any_content_gives_a_result_or_a_message(saved, content, read):
    path = saved(content)
    try:
        assert read(path) is not None
    except InputError as error:
        assert error.source == str(path)
