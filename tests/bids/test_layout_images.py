import json

import pytest

from na_pipeline.bids.layout import find_scans, read_filter_file

SODIUM = {"MagneticFieldStrength": 3, "ImagingFrequency": 32.586, "EchoTime": 0.0004}
PROTON = {"MagneticFieldStrength": 3, "ImagingFrequency": 123.2, "EchoTime": 0.003, "FlipAngle": 9}


@pytest.fixture
def scans(tmp_path):
    """Lay out files by the ends of their names, each with its sidecar or None, and find scans."""

    def find(files, query=None):
        (anat := tmp_path / "sub-01/anat").mkdir(parents=True, exist_ok=True)
        for end, sidecar in files.items():
            (anat / f"sub-01_{end}{'.mrd' if 'kspace' in end else '.nii.gz'}").write_text("data")
            if sidecar is not None:
                (anat / f"sub-01_{end}.json").write_text(json.dumps(sidecar))
        (tmp_path / "filter.json").write_text(json.dumps({"sodium": query}))
        filters = read_filter_file(tmp_path / "filter.json") if query else None
        return find_scans(tmp_path, filters=filters)

    return find


@pytest.mark.parametrize("suffix", ["PDw", "T1w", "T2starw", "UTE"])
@pytest.mark.parametrize(
    ("label", "sidecar"),
    [("radial", SODIUM), ("radial", {"ResonantNucleus": ["23Na"]}), ("23Na", None)],
)
def test_sodium_is_found_under_any_suffix_and_is_never_the_t1w(scans, suffix, label, sidecar):
    (alone,) = scans({f"acq-{label}_{suffix}": sidecar})
    assert (alone.name, alone.t1w) == (f"sub-01_acq-{label}", None)
    (scan,) = scans({"T1w": PROTON, "PDw": PROTON, "acq-23Na_mask": None, "acq-23Na_T2starmap": {}})
    assert (scan.t1w.name, scan.problems, scan.warnings) == ("sub-01_T1w.nii.gz", (), ())
    assert [file.metadata for file in scan.files] == [sidecar or {}]


def test_echoes_and_parts_are_one_scan(scans):
    ends = [f"run-{r}_echo-{e}_part-{p}_PDw" for r in "12" for e in "12" for p in ("mag", "phase")]
    found = scans(dict.fromkeys(ends, SODIUM) | {"T1w": None})
    assert [(s.name, len(s.files), s.problems + s.warnings) for s in found] == [
        (f"sub-01_run-{run}", 4, ()) for run in "12"
    ]


def test_kspace_wins_over_its_own_images_unless_the_filter_chooses_them(scans, caplog):
    files = dict.fromkeys(["acq-23Na_run-1_kspace", "acq-23Na_rec-online_run-01_PDw"], SODIUM)
    found = scans(files | {"acq-23Na_run-2_PDw": SODIUM})
    assert [scan.files[0].path.name[16:] for scan in found] == [
        "run-1_kspace.mrd",
        "run-2_PDw.nii.gz",
    ]
    assert "k-space is used: sub-01_acq-23Na_rec-online_run-01_PDw" in caplog.text
    assert [scan.entities["run"] for scan in scans({}, {"suffix": "PDw"})] == ["01", "2"]


def test_two_suffixes_need_a_choice(scans):
    (scan,) = scans({"acq-23Na_PDw": SODIUM, "acq-23Na_UTE": SODIUM})
    assert "differ only in their suffix" in scan.problems[0]
    (scan,) = scans({}, {"suffix": "UTE"})
    assert (len(scan.files), scan.problems) == (1, ())


def test_a_proton_t1w_may_carry_the_label_of_the_sodium_coil(scans):
    (scan,) = scans({"acq-23Na_kspace": {}, "acq-23NaCoil_T1w": PROTON})
    assert scan.t1w.name == "sub-01_acq-23NaCoil_T1w.nii.gz"


@pytest.mark.parametrize("suffix", ["PDw", "T1w"])
def test_a_contradiction_is_left_for_the_reader_to_refuse(scans, suffix):
    (scan,) = scans({f"acq-23Na_{suffix}": PROTON, "T1w": PROTON})
    assert scan.files[0].path.name == f"sub-01_acq-23Na_{suffix}.nii.gz"
