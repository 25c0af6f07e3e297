from pathlib import Path

import pytest
from bidsschematools.schema import load_schema
from hypothesis import given
from hypothesis import strategies as st

from na_pipeline.bids import naming
from na_pipeline.bids.naming import ScanFiles
from na_pipeline.io.entities import ENTITY_ORDER

labels = st.text("abXY019", min_size=1, max_size=4)
scans = st.fixed_dictionaries(
    {"sub": labels}, optional=dict.fromkeys(("ses", "acq", "rec", "run"), labels)
)


def test_entity_order_is_that_of_the_bids_schema():
    schema = load_schema()
    official = [schema.objects.entities[name].name for name in schema.rules.entities]
    ours = [key for key in ENTITY_ORDER if key not in ("from", "to", "mode")]
    assert ours == [key for key in official if key in ours]


@pytest.mark.parametrize(
    ("product", "ending"),
    [
        (naming.concentration("AGRdm", on_t1w=True), "rec-AGRdm_run-2_space-T1w_TSCmap.nii.gz"),
        (naming.echo_signal("CR", 2), "rec-CR_run-2_echo-2_signal.nii.gz"),
        (naming.TRANSFORM, "run-2_from-T1w_to-sodium_mode-image_xfm.txt"),
        (naming.STATS, "run-2_stats.tsv"),
    ],
)
def test_products_go_among_the_scans_entities(product, ending):
    files = ScanFiles(Path("out"), {"run": "2", "acq": "23Na", "ses": "a", "sub": "s060"})
    expected = f"sub-s060/ses-a/anat/sub-s060_ses-a_acq-23Na_{ending}"
    assert files.path(product) == Path("out", expected)
    assert files.uri(product) == f"bids::{expected}"


@given(scans, labels)
def test_scans_that_differ_in_their_own_rec_label_share_no_file(entities, more):
    other = entities | {"rec": entities.get("rec", "") + more}
    products = (naming.concentration("CR"), naming.concentration("AGR"), naming.RECORD)
    paths = [ScanFiles(Path(), e).path(product) for e in (entities, other) for product in products]
    assert len(set(paths)) == len(paths)


@given(scans)
def test_the_name_of_a_record_gives_back_the_scan(entities):
    path = ScanFiles(Path(), entities).path(naming.RECORD)
    assert naming.parse_name(path.name) == (entities, "record.json")


def test_numbers_sort_by_value():
    names = ["run-10", "run-2", "run-a", "run-02"]
    assert sorted(names, key=naming.natural_key) == ["run-02", "run-2", "run-10", "run-a"]


def test_a_name_sorts_before_itself_with_a_number():
    assert sorted(["sub-a1", "sub-a"], key=naming.natural_key) == ["sub-a", "sub-a1"]
