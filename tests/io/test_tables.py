import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from na_pipeline.errors import InputError
from na_pipeline.io import tables


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =A1", "-1e3*A1", "\uff1d1"])
def test_a_formula_gets_an_apostrophe(text):
    assert tables.defuse(text) == f"'{text}"


@pytest.mark.parametrize("text", ["-1.5", "-.5", "+3", "-1,5", "-2e-05", "-", "+", "a=b", "n/a"])
def test_numbers_and_plain_text_stay(text):
    assert tables.defuse(text) == text


@given(st.floats(allow_nan=False, allow_infinity=False, width=32))
def test_any_number_survives_to_six_digits(value):
    assert tables.number(tables.defuse(tables.cell(value))) == pytest.approx(value, rel=6e-6, abs=0)


@given(st.lists(st.text('=+-@"\t\n\r a1é', max_size=6), min_size=2, max_size=2))
def test_any_text_stays_in_its_cell_and_is_no_formula(tmp_path_factory, texts):
    path = tmp_path_factory.mktemp("table") / "table.tsv"
    tables.write_rows(path, ["=a", "b"], [{"=a": texts[0], "b": texts[1]}])
    table = pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False, skip_blank_lines=False)
    assert table.shape == (1, 2)
    for text in (*table.columns, *table.iloc[0]):
        text = text.strip()
        assert len(text) < 2 or text[0] not in "=+-@" or text[1:].isdecimal()


def test_missing_values_are_written_as_bids_asks():
    assert {tables.cell(value) for value in (None, np.nan, np.float32("inf"), "")} == {"n/a"}


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("MirrorMarginPercent", "Mirror margin (%)"),
        ("SNRPerEcho", "SNR per echo"),
        ("OffResonanceRmsHz", "Off-resonance RMS (Hz)"),
        ("AGRdm_gm_wm", "AGRdm GM/WM"),
        ("t2star_ms", "T2* (ms)"),
        ("mean_pvc_se", "Mean PVC SE"),
        ("T1wChoice", "T1w choice"),
    ],
)
def test_keys_become_words(key, words):
    assert tables.label(key) == words


@pytest.mark.parametrize("content", ["", "method\tmean\nCR", "other\n1\n"])
def test_a_damaged_table_is_named(tmp_path, content):
    (tmp_path / "stats.tsv").write_text(content)
    with pytest.raises(InputError, match=r"stats\.tsv"):
        tables.read_rows(tmp_path / "stats.tsv", ["method"])
