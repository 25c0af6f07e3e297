import base64
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest

from na_pipeline.bids.derivatives import write_scan
from na_pipeline.bids.naming import STATS
from na_pipeline.errors import UsageError
from na_pipeline.group.gathering import read_cohort
from na_pipeline.report import group_plots
from na_pipeline.report.group import run_group
from tests.cohort import Cohort
from tests.results import as_images, make_results, make_scan, with_summary

NASTY = ["<script>1</script>", r"$\bad{$", "=1+1", "患者\x07"]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return Cohort.write_model(tmp_path_factory.mktemp("model"))


@pytest.fixture
def cohort(tmp_path, model):
    return Cohort(tmp_path, model)


def test_the_group_report_in_a_browser(cohort, open_report):
    column = "<i>$x_$</i>"
    for number, gain in enumerate((1, 1.01, 0.99, 2)):
        cohort.add(f"0{number}", gain=gain)
    rows = [(f"sub-0{number}", text) for number, text in enumerate([*NASTY, "absent"])]
    cohort.list_participants(("participant_id", column), *rows)
    (cohort.out / "sub-03.html").touch()

    outputs = run_group(cohort.out, cohort.raw, group_by=column)
    page = open_report(outputs.report)

    assert page.locator("main > :first-child li").all_inner_texts() == list(outputs.warnings)
    assert "Missing from the results: sub-04" in outputs.warnings[0]
    assert page.locator("#quality ~ details[open] a").get_attribute("href") == "./sub-03.html"
    assert page.locator("script, main i").count() == 0
    assert page.locator("h3").last.inner_text() == f"By {column}"
    assert set(NASTY) <= set(page.locator("table").last.locator("th").all_text_contents())
    plot = base64.b64decode(page.locator("img").last.get_attribute("src").partition(",")[2])
    labels = set(ElementTree.fromstring(plot).itertext())
    assert {column, *NASTY[:3], "患者 "} <= labels


def test_the_page_compares_groups_by_the_recommended_values(cohort, open_report):
    results = as_images(make_results(echoes=1))
    for subject, gain in (("01", 1), ("02", 1.1)):
        scan = make_scan(cohort.raw, subject, images=True)
        write_scan(cohort.out, scan, with_summary(results, gain=gain))
    cohort.list_participants(("participant_id", "group"), ("sub-01", "a"), ("sub-02", "b"))
    page = open_report(run_group(cohort.out, cohort.raw).report)
    first, by_method, by_group = page.locator("tr:has-text('White matter (mmol/L)')").all()
    assert first.locator("td").all_inner_texts()[1:] == ["42.0 ± 2.8 (2)", "tissue model"]
    assert by_method.locator("td.number").count() == 3  # the scanner's, AGR and the recommended
    assert by_group.locator("td").all_inner_texts()[1:] == ["recommended", "40.0 (1)", "44.0 (1)"]


def test_the_derivatives_are_enough(cohort):
    cohort.add("01")
    shutil.rmtree(cohort.raw)
    outputs = run_group(cohort.out, cohort.raw)
    assert (outputs.n_scans, outputs.warnings) == (1, ())
    assert outputs.report.read_text().count("<img") == 1


def test_an_unknown_column_is_refused_before_anything_is_written(cohort):
    cohort.add("01")
    cohort.list_participants(("participant_id", "age"), ("sub-01", "40"))
    with pytest.raises(UsageError, match="Choose from: age, session_id"):
        run_group(cohort.out, cohort.raw, group_by="Age")
    assert not list(cohort.out.glob("group*"))


def test_arbitrary_units_are_never_plotted(cohort):
    cohort.add("01", cells={STATS: {"units": "arbitrary"}})
    (analysis,) = read_cohort(cohort.out, None).analyses
    titles = [measure.title for measure in group_plots.measures(analysis)]
    assert titles[:2] == ["GM/WM", "GM/brainstem"]
    assert all("T2*" in title for title in titles[2:])


def test_values_are_plotted_at_their_own_level_or_number():
    values = np.arange(12.0)
    measure = group_plots.Measure("Value", {"AGRdm": values})
    (axes,) = group_plots.by_column([measure], "group", ["b", "a", "n/a"] * 4).axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["a", "b", "n/a"]
    dots = np.vstack([line.get_xydata() for line in axes.lines if line.get_marker() == "o"])
    assert all(round(x) == (1, 0, 2)[int(y) % 3] for x, y in dots)
    (axes,) = group_plots.by_column([measure], "score", [str(-2 * v) for v in values]).axes
    assert axes.lines[0].get_xydata().tolist() == [[-2 * value, value] for value in values]


def test_a_column_of_free_text_keeps_its_commonest_levels():
    levels = group_plots.levels(["usual"] * 5 + [f"note {n}" for n in range(50)])
    assert len(levels) == group_plots.MAX_LEVELS + 1
    assert levels["usual"].sum() == 5
    assert (sum(levels.values()) == 1).all()


def test_numbers_are_read_as_people_type_them_unless_ambiguous():
    assert list(group_plots.levels(["10", "2,5", "\N{MINUS SIGN}3"]))[1:] == ["2,5", "10"]
    assert group_plots.levels([f"{n},5" for n in range(20)]) is None
    assert group_plots.levels([f"{n},500" for n in range(20)]) is not None


def test_summaries_pass_over_missing_values():
    assert group_plots.summary(np.array([40, np.nan, 44, 48])) == "44.0 ± 4.0 (3)"
