import json

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.workflow.claims.scenarios import (
    BASELINES,
    GRAPH_METHODS,
    SMALL_DATASETS,
    add_cold_runs,
    assess_claim,
    make_jitter_runs,
    make_paper_datasets,
    make_repeats,
    make_scenario,
)
from tests.workflow.figures.simulated_results import (
    make_dataset_table,
    make_results,
    simulate_all_runs,
)
from workflow import ROOT, tables
from workflow.claims.checks import OUTCOME_PHRASES, Assessment, Check, check_win_count
from workflow.claims.table import CLAIMS, build_claims_table
from workflow.tables.results import Results
from workflow.tables.verdicts import CHECK_PATTERN, PAPER_CONDITIONS

RUN_BASED_CLAIMS = [number for number in range(1, 19) if number != 15]
TIMEOUT = {"status": "timeout", "phase": "run", "limit_seconds": 600}
parametrize_support = pytest.mark.parametrize(
    ("supports", "expected"), [(True, "agrees"), (False, "disagrees")]
)


def assess_runs(number, rows, **options):
    # The authors' package does not time its eigenproblem alone, so it cannot fail claim 14.
    return assess_claim(number, rows, "secuer" if number == 14 else "secuer-reference", **options)


def override_columns(rows, methods=None, **columns):
    return [row | columns if methods is None or row["method"] in methods else row for row in rows]


def assert_inconclusive(assessment, expected, difference):
    assert (assessment.finding, assessment.verdict) == (expected, "inconclusive")
    assert difference in assessment.evidence


@parametrize_support
@pytest.mark.parametrize("number", RUN_BASED_CLAIMS)
def test_verdict_matches_finding_under_paper_conditions(number, supports, expected):
    assessment = assess_runs(number, make_scenario(number, supports))
    assert assessment.finding == expected
    # Claim 14 has a bound in place of a time that would fail, and claim 12 has our port of SC3.
    if number not in (12, 14):
        assert assessment.evidence == PAPER_CONDITIONS
        assert assessment.verdict == ("reproduced" if supports else "not reproduced")


@parametrize_support
@pytest.mark.parametrize("number", RUN_BASED_CLAIMS)
def test_substitute_source_changes_evidence_only(number, supports, expected):
    datasets = make_paper_datasets().assign(source_kind="reduced" if number % 2 else "substitute")
    assert_inconclusive(
        assess_runs(number, make_scenario(number, supports), datasets=datasets),
        expected,
        "stand-in",
    )


@parametrize_support
@pytest.mark.parametrize("number", [2, 4, 5, 8, 9, 10, 11, 12, 13, 16, 17, 18])
def test_single_seed_changes_evidence_only(number, supports, expected):
    rows = [row for row in make_scenario(number, supports) if row["seed"] == 0]
    assert_inconclusive(assess_runs(number, rows), expected, "one seed")


@parametrize_support
@pytest.mark.parametrize("number", [1, 2, 5, 6, 7, 8, 9, 11])
def test_current_variant_is_fallback_or_comparison(number, supports, expected):
    def use_current_variants(rows):
        return [row | {"method": row["method"].removesuffix("-paper")} for row in rows]

    assert_inconclusive(
        assess_runs(number, use_current_variants(make_scenario(number, supports))),
        expected,
        "today's",
    )
    baselines = [
        row
        for row in use_current_variants(make_scenario(number, not supports))
        if row["method"] != "secuer"
    ]
    combined = assess_runs(
        number,
        make_scenario(number, supports)
        + override_columns(baselines, seconds=1e-6 if supports else 1e9),
    )
    assert (combined.finding, combined.evidence) == (expected, PAPER_CONDITIONS)
    assert "today's" in " ".join(combined.comparisons)


@parametrize_support
@pytest.mark.parametrize("number", [7, 8, 9, 12, 13, 16, 17])
def test_dataset_subset_changes_evidence_only(number, supports, expected):
    rows = [row for row in make_scenario(number, supports) if row["dataset"] in ("yan", "deng")]
    assert_inconclusive(assess_runs(number, rows), expected, "2 of ")


@parametrize_support
@pytest.mark.parametrize("number", [1, 2, 4])
def test_smaller_size_changes_evidence_until_untestable(number, supports, expected):
    rows = make_scenario(number, supports)
    assert_inconclusive(
        assess_runs(number, override_columns(rows, n_cells=1e6)), expected, "only 1M cells"
    )
    assert assess_runs(number, override_columns(rows, n_cells=3500)).finding == "not tested"


@pytest.mark.parametrize(
    ("n_cells", "seconds", "expected", "evidence"),
    [
        (6e6, 1, "not tested", "only 6M cells"),
        (6e6, 100, "not tested", "only 6M cells"),
        (6e6, 126, "disagrees", "no time at 10M cells, but 6M already took 126 s"),
        (2e7, 100, "agrees", ""),
        (2e7, 200, "not tested", ""),
    ],
)
def test_other_size_decides_ten_million_cells_only_as_bound(n_cells, seconds, expected, evidence):
    assessment = assess_runs(3, make_jitter_runs(["secuer"], n_cells, seconds=seconds))
    assert_inconclusive(assessment, expected, evidence)
    assert "no time at 10M" in assessment.headline


@parametrize_support
def test_authors_package_decides_ari_advantage(supports, expected):
    our_runs = [row for row in make_scenario(8, not supports) if row["method"] == "secuer"]
    rows = override_columns(make_scenario(8, supports), ["secuer"], method="secuer-reference")
    assessment = assess_claim(8, rows + our_runs, "secuer")
    assert (assessment.finding, assessment.evidence) == (expected, PAPER_CONDITIONS)
    assert assessment.comparisons[0].startswith("our implementation: 0.05 higher on")
    fallback = assess_claim(8, make_scenario(8, supports), "secuer")
    assert_inconclusive(fallback, expected, "not the authors' package")


@pytest.mark.parametrize(("win_count", "expected"), [(4, "fails"), (5, "mixed"), (6, "holds")])
def test_win_count_short_by_rounding_is_mixed(win_count, expected):
    margins = pd.Series([0.1] * win_count + [0] * (9 - win_count))
    assert check_win_count("", "", margins, 7 / 12).outcome == expected


@parametrize_support
def test_consensus_is_judged_against_both_sc3_variants(supports, expected):
    rows = make_scenario(12, supports)
    assert_inconclusive(assess_runs(12, rows), expected, "our port of SC3")
    assessment = assess_runs(12, override_columns(rows, ["sc3-own-k"], ari=float(supports)))
    assert assessment.finding == "partly"
    true_k_count, own_k_count = (10, 0) if supports else (0, 10)
    assert f"told the true K: 0.05 higher on {true_k_count} of 10" in assessment.headline
    assert f"its own K: 0.05 higher on {own_k_count} of 10" in assessment.headline


@parametrize_support
@pytest.mark.parametrize("number", [1, 6, 7])
def test_cold_times_take_precedence_over_warm_times(number, supports, expected):
    def select_runs(supports, cold):
        return [
            row for row in make_scenario(number, supports) if (row["experiment"] == "cold") == cold
        ]

    assert (
        assess_runs(number, select_runs(supports, True) + select_runs(not supports, False)).finding
        == expected
    )
    assert_inconclusive(assess_runs(number, select_runs(supports, False)), expected, "warm times")


@parametrize_support
@pytest.mark.parametrize("number", [n for n, claim in enumerate(CLAIMS, 1) if claim.by_program])
def test_cost_claims_are_inconclusive_for_our_implementation(number, supports, expected):
    assert_inconclusive(
        assess_claim(number, make_scenario(number, supports), "secuer"),
        expected,
        "not the authors' package",
    )


@pytest.mark.parametrize("supports", [True, False])
@pytest.mark.parametrize("number", [6, 18])
def test_cytof_does_not_test_large_dataset_claims(number, supports):
    rows = [row for row in make_scenario(number, supports) if row["dataset"] == "covid"]
    assessment = assess_runs(number, override_columns(rows, dataset="cytof"))
    assert assessment.finding == "not tested"
    assert "cytof" in assessment.comparisons[0]


@pytest.mark.parametrize("number", [7, 16, 18])
def test_per_dataset_claim_is_not_decided_by_mean(number):
    odd = ("yan", "mca")
    for supports in (True, False):
        rows = [row for row in make_scenario(number, supports) if row["dataset"] not in odd]
        rows += [row for row in make_scenario(number, not supports) if row["dataset"] in odd]
        assert assess_runs(number, rows).finding == "partly"


@pytest.mark.parametrize(("number", "total", "needed"), [(8, 12, 7), (12, 10, 9)])
def test_win_count_uses_only_paper_datasets(number, total, needed):
    for won, expected in ((needed, "holds"), (needed - 1, "fails")):
        rows = [
            row for row in make_scenario(number, True) if row["dataset"] in SMALL_DATASETS[:won]
        ]
        rows += [
            row
            for row in make_scenario(number, False)
            if row["dataset"] in SMALL_DATASETS[won:total]
        ]
        # SC3 failed on two datasets in the paper, so wins there are outside its count.
        rows += make_repeats("accuracy", SMALL_DATASETS[10:], ["secuer-consensus"], ari=1)
        rows += make_repeats("accuracy", SMALL_DATASETS[10:], ["sc3"])
        assert assess_runs(number, rows).checks[0].outcome == expected


def test_sc3_port_time_is_lower_bound():
    speed = assess_runs(12, make_scenario(12, False)).checks[-1]
    assert speed.outcome == "open"
    assert "7 to over 100×" in speed.value


def test_k_stability_checks_runs_and_medians():
    rows = make_scenario(4, True) + override_columns(make_scenario(4, False)[:1], seed=2)
    assessment = assess_runs(4, rows)
    assert [check.outcome for check in assessment.checks] == ["holds", "mixed"]
    assert assessment.headline == "medians 8, runs 8 to 30 (true 8)"


def test_outlier_size_does_not_decide_overclustering():
    for supports, odd, expected in ((True, 20, "holds"), (False, 10**6, "fails")):
        rows = make_scenario(5, supports) + override_columns(
            make_scenario(5, supports), n_cells=6e6
        )
        rows += make_jitter_runs(GRAPH_METHODS, 7e6, k_found=odd)
        assert assess_runs(5, rows).checks[0].outcome == expected


def test_overclustering_threshold_uses_source_cell_count():
    second = make_repeats("scaling", ["jitter.cytof"], ["leiden"], n_cells=5e6, k_found=396_510)
    assessment = assess_runs(5, make_scenario(5, True) + second)
    assert [check.outcome for check in assessment.checks] == ["holds"] * 3 + ["fails"]
    assert (
        assess_runs(5, override_columns(make_scenario(5, False), n_cells=4e6)).finding
        == "not tested"
    )
    assert assess_runs(4, second).finding == "not tested"


def test_mixed_scanpy_versions_are_reported():
    rows = override_columns(make_scenario(7, True), GRAPH_METHODS[:1], versions='{"scanpy": "1.9"}')
    rows = override_columns(rows, GRAPH_METHODS[1:], versions='{"scanpy": "1.11"}')
    assessment = assess_runs(7, rows)
    assert_inconclusive(assessment, "agrees", "2 versions of scanpy")
    assert "without start-up" in assessment.headline


def test_sweep_ending_at_default_is_reported():
    rows = [
        row | {"params": row["params"].replace("2000", "500")} for row in make_scenario(17, True)
    ]
    assert_inconclusive(assess_runs(17, rows), "agrees", "at most 1,000 anchors")


@pytest.mark.parametrize(
    ("failure", "secuer_seconds", "outcome"),
    [
        (TIMEOUT, 10, "holds"),
        (TIMEOUT, 100, "open"),
        (TIMEOUT | {"phase": "warm-up"}, 10, "untested"),
        (TIMEOUT | {"phase": "loading", "reason": "over the limit of 600 s"}, 10, "untested"),
        ({"status": "timeout", "reason": "over the limit of 1,200 s"}, 10, "holds"),
        ({"status": "timeout", "reason": "over the limit of 600 s while loading"}, 10, "untested"),
        (TIMEOUT | {"status": "out_of_memory"}, 10, "untested"),
        (TIMEOUT | {"cpu": "Processor B"}, 10, "untested"),
    ],
)
def test_only_run_phase_timeout_is_lower_bound(failure, secuer_seconds, outcome):
    rows = make_jitter_runs(
        ["secuer", *BASELINES[:2]], 4e7, seconds=secuer_seconds
    ) + make_jitter_runs(GRAPH_METHODS[1:], 4e7, **failure)
    assert assess_runs(1, add_cold_runs(rows)).checks[-1].outcome == outcome


def test_secuer_timeout_is_lower_bound():
    secuer_runs = make_jitter_runs(["secuer"], 4e7, **TIMEOUT)
    assert (
        assess_runs(1, add_cold_runs(secuer_runs + make_jitter_runs(BASELINES, 4e7))).finding
        == "disagrees"
    )
    assert (
        assess_runs(
            1, add_cold_runs(secuer_runs + make_jitter_runs(BASELINES, 4e7, seconds=1e5))
        ).finding
        == "not tested"
    )
    assert assess_runs(3, make_jitter_runs(["secuer"], 1e7, **TIMEOUT)).finding == "disagrees"
    early = TIMEOUT | {"limit_seconds": 60}
    assert assess_runs(3, make_jitter_runs(["secuer"], 1e7, **early)).finding == "not tested"


@pytest.mark.parametrize(
    ("reason", "expected"), [("over the limit of 9,000 MB", "agrees"), ("killed", "not tested")]
)
def test_memory_limit_is_lower_bound_but_system_kill_is_not(reason, expected):
    baselines = make_jitter_runs(
        GRAPH_METHODS, 2e6, status="out_of_memory", phase="run", reason=reason
    )
    assert assess_runs(2, make_jitter_runs(["secuer"], 2e6) + baselines).finding == expected


def test_limit_below_ten_million_cells_leaves_check_untested():
    baselines = make_jitter_runs(GRAPH_METHODS, 1e6, **TIMEOUT) + make_jitter_runs(
        GRAPH_METHODS, 2e7, status="skipped"
    )
    assert_inconclusive(
        assess_runs(3, make_jitter_runs(["secuer"], 1e7) + baselines),
        "agrees",
        "untested for Louvain and Leiden",
    )


@pytest.mark.parametrize("spread", [(0.2, 0.9), (0.1, 0.8)])
def test_interval_containing_zero_is_mixed(spread):
    rows = make_scenario(10, True)
    for row in rows[:4]:
        row["ari"] = spread[row["seed"]]
    assert assess_runs(10, rows).finding == "partly"


@pytest.mark.parametrize(("seconds", "expected"), [(0.5, "agrees"), (2, "not tested")])
def test_upper_bound_decides_only_success(seconds, expected):
    rows = override_columns(
        make_scenario(14, True), ["secuer"], stages=json.dumps({"partition": seconds})
    )
    assert assess_claim(14, rows).finding == expected


@pytest.mark.parametrize(
    ("name", "column", "value", "expected"),
    [
        ("yan", "n_genes", 901, "agrees"),
        ("yan", "n_genes", 902, "partly"),
        ("yan", "k_true", 9, "partly"),
        ("cite_pbmc", "n_cells", 8617, "partly"),
        ("mouse_brain", "n_cells", 5, "agrees"),
    ],
)
def test_dataset_count_tolerances(name, column, value, expected):
    datasets = make_paper_datasets()
    datasets.loc[name, column] = value
    assert assess_runs(15, [], datasets=datasets).finding == expected


@parametrize_support
def test_counts_are_checked_only_on_original_files(supports, expected):
    datasets = (
        make_paper_datasets()
        if supports
        else make_paper_datasets().assign(n_cells=1, n_genes=1, k_true=1)
    )
    assessment = assess_runs(15, [], datasets=datasets.assign(source_kind="processed"))
    assert (assessment.finding, assessment.evidence) == (expected, PAPER_CONDITIONS)
    assert (
        assess_runs(15, [], datasets=datasets.assign(source_kind="reduced")).finding == "not tested"
    )


@pytest.mark.slow
@pytest.mark.parametrize("supports", [True, False])
def test_no_verdict_without_paper_datasets(supports):
    rows = [
        row | {"source" if row["source"] else "dataset": "pbmc68k"}
        for number in RUN_BASED_CLAIMS
        for row in make_scenario(number, supports)
    ]
    datasets = make_paper_datasets().loc[["pbmc68k"]].reset_index()
    table = build_claims_table(make_results(*rows, datasets=datasets))
    assert not {"reproduced", "not reproduced"} & set(table["verdict"])
    assert set(table["number"][table["finding"] != "not tested"]) == {1, 2, 3, 4, 5}
    assert list(table["number"][table["in_tally"]]) == list(range(1, 19))


@pytest.mark.slow
@pytest.mark.parametrize("status", [None, "error", "unavailable"])
def test_claim_without_data_is_not_tested(status):
    rows = [{**row, "status": status} for row in simulate_all_runs()] if status else []
    table = build_claims_table(
        make_results(*rows, datasets=make_dataset_table().assign(status="unavailable"))
    )
    assert list(table.columns[:5]) == ["claim", "published", "measured", "verdict", "basis"]
    assert set(table["verdict"]) == set(table["finding"]) == {"not tested"}
    assert table["evidence"].str.startswith("needs ").all()


@pytest.mark.slow
def test_claims_accept_format_1_columns():
    surface = json.loads(
        (ROOT / "tests/compatibility/benchmark_results/bb329e2_columns.json").read_bytes()
    )
    runs, datasets = (
        tables.read(ROOT / "results/published/tables" / name)[surface["table_columns"][name]]
        for name in ("runs.tsv", "datasets.tsv")
    )
    table = build_claims_table(Results(runs, datasets))
    assert (table["finding"] != "not tested").sum() > 15
    assert all(CHECK_PATTERN.findall(text) for text in table["measured"] if text != "nothing")


def test_overridden_settings_appear_in_basis():
    rows = make_repeats("accuracy", ["yan"], ["secuer", "leiden"])
    rows = override_columns(rows, ["leiden"], settings='{"backend": "igraph"}')
    basis = build_claims_table(make_results(*rows)).query("number == 7")["basis"].iloc[1]
    assert "Leiden ran with backend igraph" in basis


@given(st.sets(st.sampled_from(list(OUTCOME_PHRASES))), st.lists(st.just("one seed"), max_size=1))
def test_inverting_outcomes_inverts_finding_and_verdict(outcomes, differences):
    pairs = [("holds", "fails"), ("agrees", "disagrees"), ("reproduced", "not reproduced")]
    opposite = dict(pairs) | {b: a for a, b in pairs}

    def get_labels(outcomes):
        assessment = Assessment([Check("on yan", name) for name in outcomes], "", differences, "")
        return [assessment.finding, assessment.verdict]

    def invert_labels(names):
        return [opposite.get(name, name) for name in names]

    assert get_labels(invert_labels(outcomes)) == invert_labels(get_labels(outcomes))
    assert (get_labels(outcomes)[1] == "reproduced") == (outcomes == {"holds"} and not differences)
