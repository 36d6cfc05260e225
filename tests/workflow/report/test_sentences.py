import pandas as pd
import pytest

from tests.workflow.figures.simulated_results import make_dataset_table, make_run
from workflow import tables
from workflow.report import recommendations
from workflow.report.conclusions import (
    describe_claims,
    describe_dominant_dataset,
    describe_reference_agreement,
)
from workflow.report.display_tables import (
    format_atlas_table,
    format_pipelines_table,
    format_size_limits_table,
    list_setting_tables,
)
from workflow.report.headlines import format_headline_table
from workflow.report.losses import describe_best_settings, list_losses
from workflow.report.omissions import list_extension_omissions
from workflow.tables.formatting import get_method_title
from workflow.tables.ranking import format_ranking
from workflow.tables.results import Results
from workflow.tables.verdicts import PAPER_CONDITIONS

ATLASES = {"atlas.30": (30, 1e4), "atlas.240": (240, 1e6)}
COHORTS = [f"cohort.{scenario}.8.lymphoid.0" for scenario in ("all", "ambient", "stress")]
BASELINE_PIPELINE = get_method_title("scanpy-harmony")


def make_results(*rows, **options):
    table = pd.DataFrame(list(rows) or [make_run(status="error")])
    return Results(table, make_dataset_table(), **options)


def make_sweep(experiment, dataset, method, default, best=None, **columns):
    """Return a run of 1 s with all scores at `default`, and one of 5 s at `best`."""
    return [
        make_run(experiment, dataset, method, params, seconds=seconds, **columns)
        | dict.fromkeys(["ari", "type_f1", "types_found"], score)
        for params, score, seconds in ((None, default, 1), ({"resolution": 9}, best, 5))
        if score is not None
    ]


def make_atlas_runs(method, *scores, atlases=ATLASES):
    return [
        row
        for name, (k_true, n_cells) in atlases.items()
        for row in make_sweep("atlas", name, method, *scores, k_true=k_true, n_cells=n_cells)
    ]


def test_claim_sentences_give_finding_and_evidence(tmp_path):
    claims = pd.DataFrame(
        {
            "number": range(1, 6),
            "title": list("VWXYZ"),
            "finding": ["agrees", "disagrees", "partly", "not tested", "agrees"],
            "evidence": [PAPER_CONDITIONS, "one seed; only 1M cells", "one seed", "", ""],
            "in_tally": [True] * 4 + [False],
        }
    ).assign(claim="", measured="", basis="", verdict="", program="")
    tables.write(claims, tmp_path / "tables/claims.tsv")
    tally, *findings = describe_claims(make_results(directory=tmp_path))
    assert tally.startswith(
        f"This run tests 3 of the paper's 4 claims, 1 of them with {PAPER_CONDITIONS}"
    )
    assert findings == [
        f"Agree with the paper (1): V (claim 1; evidence: {PAPER_CONDITIONS}).",
        "Disagree (1): W (claim 2; evidence: one seed, only 1M cells).",
        "Agree in part, or too close to call (1): claim 3.",
        "Not tested (1): claim 4.",
    ]


def test_reference_agreement_gives_ari_difference():
    results = make_results(make_run(), make_run(method="secuer-reference", ari=0.52))
    assert "by 0.020 ARI" in describe_reference_agreement(results)


def test_speed_is_median_over_both_simulators():
    rows = [make_run("scaling", "jitter", seed=s, seconds=t) for s, t in enumerate((3.4, 2.1, 2.3))]
    rows += [
        make_run("scaling", "control", m, seconds=t)
        for m, t in (("secuer", 1.7), ("leiden", 2), ("truth", 1))
    ]
    assert recommendations.describe_speed(make_results(*rows)) == (
        "10k simulated cells take a median of 2 s with Leiden (1 run) and 2.2 s with "
        "Secuer (ours) (4 runs)."
    )


@pytest.mark.parametrize(("first", "second"), [("secuer", "leiden"), ("leiden", "secuer")])
def test_single_sample_names_leader_or_tie(first, second):
    def describe_ranking(names):
        rows = [make_run(dataset=n, method=first, ari=0.6, type_f1=0.6) for n in names]
        rows += [make_run(dataset=n, method=second, types_found=0.7) for n in names]
        return recommendations.describe_single_sample(make_results(*rows))

    names = ["yan", "biase", "worm", "deng", "kidney"]
    assert describe_ranking(names).startswith(f"{get_method_title(first)} ranks first of 2")
    tie = describe_ranking(names[:2])
    assert tie.startswith("No method leads: at defaults, 2 of 2 tie")
    assert tie.endswith(f"(70%) are found by {get_method_title(second)}.")


def test_dominant_dataset_is_named():
    def describe_gain(gain):
        rows = [make_run(dataset=name, method="leiden") for name in ("yan", "biase", "worm")]
        rows += [
            r | {"method": "secuer", "ari": 0.52 + gain * (r["dataset"] == "yan")} for r in rows
        ]
        return describe_dominant_dataset(make_results(*rows))

    assert describe_gain(0.3).endswith("yan. Without it, they score 0.52 and 0.50.")
    assert describe_gain(0) == ""


@pytest.mark.parametrize(
    ("leiden_best", "expected"),
    [
        (0.4, "SecuerPlus (ours) leads"),
        (0.61, "SecuerPlus (ours) and Leiden tie"),
        (0.8, "Leiden leads"),
    ],
)
def test_atlas_leads_with_best_settings(leiden_best, expected):
    rows = make_atlas_runs("secuer-plus", 0.59, 0.6) + make_atlas_runs("leiden", 0.24, leiden_best)
    results = make_results(*rows, *make_atlas_runs("kmeans", 0.9), *make_atlas_runs("truth", 1))
    text = recommendations.describe_atlas(results)
    assert text.startswith(
        "On 2 simulations of 30 to 240 types and 10k to 1M cells, with each of 2"
    )
    assert f"best setting, {expected} in types found." in text
    assert f"Leiden scores 24% by default and {leiden_best:.0%} at best" in text
    assert text.endswith("At defaults, SecuerPlus (ours) leads.")
    assert list(format_atlas_table(results)["Leiden"]) == [f"24% → {leiden_best:.0%} (1 → 5 s)"] * 2
    assert bool(list_losses(results)) == (expected == "Leiden leads")


@pytest.mark.parametrize(
    ("leiden_best", "expected"), [(0.5, "SecuerPlus (ours)"), (0.61, "Either"), (0.8, "Leiden")]
)
def test_headlines_compare_with_strongest_baseline_of_each_setting(leiden_best, expected):
    rows = make_atlas_runs("secuer-plus", 0.55, 0.6) + make_atlas_runs("leiden", 0.2, leiden_best)
    rows += make_atlas_runs("seurat", 0.3, 0.4) + make_atlas_runs("kmeans", 0.9)
    table = format_headline_table(make_results(*rows, *make_atlas_runs("secuer", 0.9, 0.95)))
    assert set(table["Input"]) == {"A simulated atlas, from components (2)"}
    assert table.iloc[:, 2:].to_numpy().tolist() == [
        ["default", "SecuerPlus 55%", "Seurat 5 30%", "1 / 1", "SecuerPlus (ours)"],
        ["best", "SecuerPlus 60%", f"Leiden {leiden_best:.0%}", "5 / 5", expected],
    ]


def test_size_limits_give_largest_size_and_first_failure():
    def make_scaling_run(method, n_cells, **columns):
        return make_run("scaling", "jitter", method, n_cells=n_cells, **columns)

    results = make_results(
        make_scaling_run("secuer", 4e7),
        make_scaling_run("leiden", 1e4),
        make_scaling_run("leiden", 2e5, seconds=30),
        make_scaling_run("leiden", 1e6, status="timeout", reason="over the limit of 900 s"),
        make_scaling_run("leiden", 1e7, status="skipped", reason="timeout at 1,000,000 cells"),
    )
    assert format_size_limits_table(results).to_numpy().tolist() == [
        ["Secuer (ours)", "No larger size was tried", "40M", "1", "200"],
        ["Leiden", "1M: over the limit of 900 s", "200k", "30", "200"],
    ]


@pytest.mark.parametrize("our_best", [None, 0.9])
def test_atlas_without_baseline_sweep_claims_no_lead(our_best):
    rows = make_atlas_runs("secuer-plus", 0.6, our_best) + make_atlas_runs("secuer", 0.1, our_best)
    text = recommendations.describe_atlas(make_results(*rows, *make_atlas_runs("leiden", 0.2)))
    assert text.startswith("No lead is claimed")
    assert "SecuerPlus" not in text


def test_atlas_gives_time_ratio_of_best_settings():
    rows = make_atlas_runs("secuer-plus", 0.6, 0.5) + make_atlas_runs("leiden", 0.2, 0.59)
    assert "59% at best, in 5 times the time." in recommendations.describe_atlas(
        make_results(*rows)
    )


def test_atlas_quotes_baseline_that_ran_on_most_inputs():
    small = dict([next(iter(ATLASES.items()))])
    rows = make_atlas_runs("secuer-plus", 0.6, 0.7) + make_atlas_runs("leiden", 0.2, 0.6)
    rows += make_atlas_runs("seurat", 0.2, 0.65, atlases=small)
    assert "Leiden scores 20% by default" in recommendations.describe_atlas(make_results(*rows))


def test_leader_without_all_inputs_is_flagged():
    small = dict([next(iter(ATLASES.items()))])
    rows = make_atlas_runs("secuer-plus", 0.6, 0.7) + make_atlas_runs("leiden", 0.2, 0.6)
    rows += make_atlas_runs("seurat", 0.2, 0.7, atlases=small)
    text = recommendations.describe_atlas(make_results(*rows))
    assert "Seurat 5 tie in types found. Seurat 5 has results on 1 of them. Secuer" in text


def test_one_type_cohort_is_excluded_from_mean_ari():
    rows = make_sweep("cohort", COHORTS[0], "secuer-analyze", 0.8)
    rows += make_sweep("cohort", "cohort.one_type.8.lymphoid.0", "secuer-analyze", 0, k_true=1)
    row = format_pipelines_table(make_results(*rows), "cohort").iloc[0]
    assert list(row[["Type F1 (2)", "ARI"]]) == ["0.40", "0.80"]


def test_unswept_baseline_with_higher_default_leads():
    rows = make_atlas_runs("secuer-plus", 0.5, 0.6) + make_atlas_runs("leiden", 0.2, 0.4)
    text = recommendations.describe_atlas(make_results(*rows, *make_atlas_runs("seurat", 0.8)))
    assert "best setting, Seurat 5 leads" in text


def test_atlas_summary_covers_size_with_loss():
    small, large = ({name: value} for name, value in ATLASES.items())
    rows = make_atlas_runs("secuer-plus", 0.6, 0.65)
    rows += make_atlas_runs("seurat", 0.7, 0.75, atlases=small)
    results = make_results(*rows, *make_atlas_runs("seurat", 0.2, 0.3, atlases=large))
    text = recommendations.describe_atlas(results)
    assert "leads" not in text
    assert "Seurat 5 scores 20% to 70% by default and 30% to 75% at best" in text
    (loss,) = list_losses(results)
    assert "1 of 2 at best settings (most on atlas.30 with 10k cells: 65% against 75%" in loss


@pytest.mark.parametrize(
    ("our_best", "expected"),
    [(0.54, "below Leiden (0.58)"), (0.58, "equal to Leiden (0.58)"), (0.7, "above 1 of 1")],
)
def test_best_settings_are_compared_with_baselines(our_best, expected):
    rows = make_sweep("granularity", "xin", "secuer-plus", 0.5, our_best)
    rows += make_sweep("granularity", "xin", "leiden", 0.4, 0.58)
    rows += [make_run("accuracy", "xin", method) for method in ("secuer-plus", "leiden")]
    rows[-1]["nmi"] = 0.1
    results = make_results(*rows)
    assert f"ARI is {our_best:.2f}, {expected}" in (text := describe_best_settings(results))
    assert list_losses(results) == [text] * (our_best < 0.58)


def test_ranking_losses_name_best_baseline():
    rows = [make_run(method="secuer-plus", rare_recall=0.06), make_run(method="leiden", ari=0.51)]
    rows.append(make_run(method="secuer", ari=0.9))
    assert list_losses(make_results(*rows)) == [
        "In the ranking, SecuerPlus (ours) trails in recall of rare types "
        "(6% against 30% for Leiden)."
    ]


@pytest.mark.parametrize("is_ours_better", [True, False])
def test_cohort_names_leader_losses_and_design_caveat(is_ours_better):
    better, worse = ("secuer-analyze", "scanpy-harmony")[:: 1 if is_ours_better else -1]
    rows = []
    for name in COHORTS:
        for method, score, spurious_count in ((better, 0.8, 1), (worse, 0.5, 4)):
            best = score + 0.1 if name == COHORTS[0] else None
            columns = {
                "spurious_clusters": spurious_count,
                "cells_lost": 0.01,
                "source": "lymphoid",
            }
            rows += make_sweep("cohort", name, method, score, best, **columns)
    results = make_results(*rows, make_run("cohort", COHORTS[0], "mine", status="error"))
    text, title = recommendations.describe_cohort(results), get_method_title(better)
    assert text.startswith("On 1 simulated cohort of 8 types")
    assert f"best setting, {title} leads" in text
    assert "At defaults on 3 simulated cohorts" in text
    assert f"mean type F1 is 0.80 for {title} and 0.50 for" in text
    assert "no result for mine." in text
    assert text.endswith("our method was designed against effects of these kinds.")
    losses = " ".join(list_losses(results))
    assert (
        f"spurious clusters (4.0 against 1.0 for {BASELINE_PIPELINE})" in losses
    ) != is_ours_better
    assert ("on 3 of 3 at defaults" in losses) != is_ours_better
    row = format_pipelines_table(results, "cohort").loc[better]
    assert list(
        row[["Type F1 (3)", "Good cells lost", "Type F1, swept (1)", "Seconds, swept"]]
    ) == ["0.80", "1.0%", "0.80 → 0.90", "1 → 5"]


def test_pipelines_are_averaged_on_shared_datasets():
    rows = make_sweep("pipelines", "xin", "secuer-analyze", 0.4)
    rows += make_sweep("pipelines", "paul", "secuer-analyze", 1)
    rows += make_sweep("pipelines", "xin", "scanpy-harmony", 0.6)
    results = make_results(*rows, make_run("pipelines", "paul", "scanpy-harmony", status="timeout"))
    text = recommendations.describe_real_pipelines(results)
    assert text.startswith("No lead is claimed")
    assert f"on the 1 that all finished is 0.60 for {BASELINE_PIPELINE} and 0.40 for" in text
    assert "in the experiment pipelines" in format_ranking(results)
    missing_counts = format_pipelines_table(results, "pipelines")["Datasets without a result"]
    assert missing_counts.to_dict() == {"secuer-analyze": "0", "scanpy-harmony": "1"}


def test_missing_experiments_are_not_run():
    results = make_results()
    for name in ("single_sample", "cohort", "real_pipelines", "atlas"):
        assert getattr(recommendations, f"describe_{name}")(results).startswith("Not run")
    assert recommendations.describe_real_atlas(results) == "The real atlas, tasic, is not yet run."
    assert {"the cohort experiment", "the real atlas tasic"} < set(
        list_extension_omissions(results)
    )
    assert list_losses(results) == list_setting_tables(results) == []


def test_real_atlas_is_compared_once_swept():
    rows = make_sweep("granularity", "tasic", "secuer-plus", 0.5, 0.6, k_true=133)
    rows += make_sweep("granularity", "tasic", "leiden", 0.3, 0.7, k_true=133)
    text = recommendations.describe_real_atlas(make_results(*rows))
    assert text.startswith("On 1 real atlas of 133 types")
    assert "best setting, Leiden leads" in text
