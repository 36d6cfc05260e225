"""Claims about time and memory. `program` names the Secuer implementation under test."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from workflow.claims.checks import (
    Assessment,
    Check,
    build_untested_assessment,
    check_exceeds,
    check_win_count,
    combine_outcomes,
    format_win_count,
)
from workflow.claims.conditions import (
    GOLD_AND_SILVER_COUNT,
    MILLION,
    describe_dataset_basis,
    describe_simulation_basis,
    list_deviations,
    list_size_deviation,
    select_group_runs,
    select_jitter_runs,
    select_warm_runs,
)
from workflow.claims.ratios import (
    CostRatio,
    compute_ratios,
    compute_time_ratios,
    format_memory_ratio,
    format_speedup,
    select_costs,
)
from workflow.statuses import FAILURE_STATUSES
from workflow.tables.formatting import (
    GRAPH_METHODS,
    format_compact,
    format_count,
    format_number,
    format_status,
    get_method_title,
)
from workflow.tables.intervals import estimate_difference
from workflow.tables.results import (
    Results,
    extract_json_field,
    resolve_paper_variant,
    select_primary_runs,
    select_successful_runs,
)

# Below this size, fixed overhead dominates the cost ratios.
MIN_TIMED_CELLS = 100_000
# Each baseline's claimed speedup, and the largest size at which the paper measured it.
SIMULATION_FACTORS = {"kmeans": (5, 40e6), "louvain": (12, 10e6), "leiden": (12, 10e6)}
COVID_FACTORS = {"kmeans": 3, "louvain": 24, "leiden": 24}
CONSENSUS_METHODS = {"secuer": "secuer-consensus", "secuer-reference": "secuer-reference-consensus"}
SC3_VARIANTS = {"sc3": "SC3 told the true K", "sc3-own-k": "SC3 with its own K"}
# The paper's SC3 failed on these two of the twelve.
SC3_FAILED_DATASETS = ("retina", "tam_facs")
LARGE_MARGIN_DATASETS = ("biase", "goolam", "kidney", "cite_pbmc")
SPECTRAL_DATASETS = ("worm", "retina", "tam_facs")


class _ComparisonPair(NamedTuple):
    """Two methods whose cost ratio is reported, after `prefix`, without affecting the finding."""

    method: str
    baseline: str
    baseline_title: str
    prefix: str = ""


def assess_simulation_speed(results: Results, program: str) -> Assessment:
    """Assess claim 1: `program` is faster than the baselines on simulations."""
    runs = select_jitter_runs(results)
    runs = runs[runs["n_cells"] >= MIN_TIMED_CELLS]
    checks, evaluated_ratios, headlines, size_deviations, comparisons = [], [], [], [], []
    for baseline, (factor, paper_size) in SIMULATION_FACTORS.items():
        baseline_method, title = resolve_paper_variant(runs, baseline), get_method_title(baseline)
        if not (cost_ratios := compute_time_ratios(runs, program, baseline_method)):
            checks.append(Check(f"against {title}"))
            continue
        ratio = _select_decisive_ratio(cost_ratios, factor)
        evaluated_ratios.append(ratio)
        headlines.append(format_speedup([ratio], title))
        value = f"{headlines[-1]} {_format_size(ratio)}, {_format_timing_mode([ratio])}"
        checks.append(Check(f"against {title}", combine_outcomes(ratio.is_at_least(factor)), value))
        size_deviations += list_size_deviation(ratio.n_cells, paper_size)
        for pair in _list_comparison_pairs(program, baseline, baseline_method):
            for other in compute_ratios(select_warm_runs(runs), pair.method, pair.baseline)[-1:]:
                speedup = format_speedup([other], pair.baseline_title)
                comparisons.append(f"{pair.prefix}{speedup} {_format_size(other)}, warm")
    if not evaluated_ratios:
        return build_untested_assessment(f"{program} and a baseline timed on 100k simulated cells")
    conditions = [*_list_timing_deviations(results, evaluated_ratios), *size_deviations]
    return Assessment(
        checks, ", ".join(headlines), conditions, describe_simulation_basis(results), comparisons
    )


def assess_simulation_memory(results: Results, program: str) -> Assessment:
    """Assess claim 2: `program` needs a tenth of the memory of Louvain and Leiden."""
    runs = select_warm_runs(select_jitter_runs(results))
    runs = runs[runs["n_cells"] >= MIN_TIMED_CELLS]
    checks, evaluated_ratios, headlines, comparisons = [], [], [], []
    for baseline in GRAPH_METHODS:
        baseline_method, title = resolve_paper_variant(runs, baseline), get_method_title(baseline)
        if not (cost_ratios := compute_ratios(runs, program, baseline_method, "peak_mb")):
            checks.append(Check(f"against {title}"))
            continue
        ratio = _select_decisive_ratio(cost_ratios, 10)
        evaluated_ratios.append(ratio)
        headlines.append(format_memory_ratio(ratio, title))
        value = f"peak memory {headlines[-1]} {_format_size(ratio)}"
        checks.append(Check(f"against {title}", combine_outcomes(ratio.is_at_least(10)), value))
        for pair in _list_comparison_pairs(program, baseline, baseline_method):
            for other in compute_ratios(runs, pair.method, pair.baseline, "peak_mb")[-1:]:
                percentage = format_memory_ratio(other, pair.baseline_title)
                comparisons.append(f"{pair.prefix}{percentage} {_format_size(other)}")
    if not evaluated_ratios:
        return build_untested_assessment(
            f"{program} and a baseline measured on 100k simulated cells"
        )
    conditions = list_deviations(results, _get_run_groups(evaluated_ratios))
    conditions += list_size_deviation(min(ratio.n_cells for ratio in evaluated_ratios), MILLION + 1)
    return Assessment(
        checks, ", ".join(headlines), conditions, describe_simulation_basis(results), comparisons
    )


def assess_ten_million_cells(results: Results, program: str) -> Assessment:
    """Assess claim 3: `program` clusters 10M cells in two minutes; Louvain and Leiden fail."""
    runs = select_jitter_runs(results)
    timed_runs = select_costs(runs[runs["n_cells"] >= MILLION], program, "seconds")
    if timed_runs.empty:
        return build_untested_assessment(f"{program} timed on 1M simulated cells")
    large_sizes = timed_runs["n_cells"][timed_runs["n_cells"] >= 10 * MILLION]
    size = large_sizes.min() if len(large_sizes) else timed_runs["n_cells"].max()
    evaluated_runs, is_met, seconds = _check_time_limit(
        timed_runs[timed_runs["n_cells"] == size], 120
    )
    threads = format_count(int(evaluated_runs["threads"].max()), "thread")
    headline = f"{format_compact(size)} cells in {seconds}, on {threads}"
    outcome = combine_outcomes(is_met)
    # Time grows with size, so another size decides the check in one direction only.
    if size != 10 * MILLION:
        headline += "; no time at 10M"
        if outcome == ("holds" if size < 10 * MILLION else "fails"):
            outcome = "open"
    checks = [Check("for the two minutes", outcome, headline)]
    run_groups = [evaluated_runs]
    for baseline in GRAPH_METHODS:
        rows = select_primary_runs(runs, resolve_paper_variant(runs, baseline))
        title = get_method_title(baseline)
        larger_runs = rows[rows["n_cells"] > 10 * MILLION]
        hit_limit = larger_runs["min_seconds"].notna() | larger_runs["min_peak_mb"].notna()
        decisive_runs = larger_runs[larger_runs["ok"] | hit_limit]
        run_groups.append(decisive_runs)
        result = (
            combine_outcomes(not decisive_runs["ok"].any()) if len(decisive_runs) else "untested"
        )
        checks.append(Check(f"for {title}", result, f"{title} {_describe_largest_size(rows)}"))
    conditions = list_deviations(results, run_groups)
    if size < 10 * MILLION:
        conditions.append(
            f"no time at 10M cells, but {format_compact(size)} already took {seconds}"
            if outcome == "fails"
            else f"only {format_compact(size)} cells"
        )
    if len(select_warm_runs(evaluated_runs)):
        conditions.append("warm times")
    limits = "Runs had this config's limits on time and memory, not the paper's."
    return Assessment(
        checks, headline, conditions, f"{describe_simulation_basis(results)} {limits}"
    )


def assess_covid_speed(results: Results, program: str) -> Assessment:
    """Assess claim 6: `program` is faster than the baselines on the COVID-19 dataset."""
    runs = results.runs
    runs = runs[~runs["simulated"] & runs["experiment"].isin(["accuracy", "cold"])]
    timed_runs = select_costs(runs, program, "seconds")
    if (timed_runs["dataset"] == "covid").any():
        return _assess_dataset_speed(results, runs[runs["dataset"] == "covid"], program)
    comparisons = []
    large_runs = timed_runs[timed_runs["n_cells"] >= MIN_TIMED_CELLS]
    for name in large_runs.nlargest(1, "n_cells")["dataset"]:
        assessment = _assess_dataset_speed(results, runs[runs["dataset"] == name], program)
        comparisons = [
            f"on {name}, {text}" for text in (assessment.headline, *assessment.comparisons)
        ]
    return build_untested_assessment("the COVID-19 data", comparisons)


def assess_small_dataset_speed(results: Results, program: str) -> Assessment:
    """Assess claim 7: `program` is 10 times as fast on the gold and silver datasets."""
    runs = select_group_runs(results, "gold", "silver")
    checks, evaluated_ratios, headlines, comparisons = [], [], [], []
    for baseline in GRAPH_METHODS:
        baseline_method, title = resolve_paper_variant(runs, baseline), get_method_title(baseline)
        if not (cost_ratios := compute_time_ratios(runs, program, baseline_method)):
            checks.append(Check(f"against {title}"))
            continue
        evaluated_ratios += cost_ratios
        answers = [ratio.is_at_least(10) for ratio in cost_ratios]
        headlines.append(f"{answers.count(True)} of {len(cost_ratios)} against {title}")
        value = (
            f"on average {format_speedup(cost_ratios, title)}, {_format_timing_mode(cost_ratios)}, "
            f"and 10× on {answers.count(True)} of {len(cost_ratios)} datasets"
        )
        checks.append(Check(f"against {title}", combine_outcomes(*answers), value))
        pairs = _list_comparison_pairs(program, baseline, baseline_method)
        if cost_ratios[0].is_cold:
            pairs.insert(0, _ComparisonPair(program, baseline_method, title))
        comparisons += _describe_warm_speedups(runs, pairs)
    if not evaluated_ratios:
        return build_untested_assessment(
            f"{program} and a baseline timed on a gold or silver dataset"
        )
    headline = f"10× on {', '.join(headlines)}"
    basis = describe_dataset_basis(results, select_successful_runs(runs, program))
    baseline_method = resolve_paper_variant(runs, "leiden")
    warm_ratios = compute_ratios(select_warm_runs(runs), program, baseline_method)
    if warm_ratios and any(ratio.is_cold for ratio in evaluated_ratios):
        headline += f"; without start-up, {format_speedup(warm_ratios, 'Leiden')}"
        basis += " On datasets this small, a cold time is mostly start-up and compilation."
    conditions = _list_timing_deviations(results, evaluated_ratios, GOLD_AND_SILVER_COUNT)
    return Assessment(checks, headline, conditions, basis, comparisons)


def assess_consensus(results: Results, program: str) -> Assessment:
    """Assess claim 12: the consensus of `program` is more accurate and faster than SC3."""
    runs, method = select_group_runs(results, "gold", "silver"), CONSENSUS_METHODS[program]
    runs = runs[~runs["dataset"].isin(SC3_FAILED_DATASETS)]
    consensus_runs = select_successful_runs(select_warm_runs(runs), method)
    checks, run_groups, headlines = [], [], []
    for sc3_method, variant in SC3_VARIANTS.items():
        sc3_runs = select_successful_runs(select_warm_runs(runs), sc3_method)
        if (gain := estimate_difference(consensus_runs, sc3_runs, "ari")) is None:
            checks.append(Check(f"for the count of datasets ({variant})"))
            continue
        margins, mean_gain = gain.by_dataset, gain.format_difference()
        headlines.append(f"{variant}: {format_win_count(margins)}, mean {mean_gain}")
        title = f"{variant}: ARI {mean_gain} on average, lower on {(margins < 0).sum()}, and"
        checks.append(
            check_win_count(f"for the count of datasets ({variant})", title, margins, 0.9)
        )
        for name in LARGE_MARGIN_DATASETS:
            if lead := estimate_difference(
                consensus_runs[consensus_runs["dataset"] == name], sc3_runs, "ari"
            ):
                checks.append(
                    check_exceeds(f"on {name} ({variant})", f"{variant}: ARI on {name}", lead, 0.2)
                )
        run_groups += [
            group[group["dataset"].isin(margins.index)] for group in (consensus_runs, sc3_runs)
        ]
    if not run_groups:
        return build_untested_assessment(f"{method} and SC3 on a gold or silver dataset")
    compared_runs = pd.concat(run_groups)
    checks += [
        Check(f"on {name}")
        for name in LARGE_MARGIN_DATASETS
        if name not in set(compared_runs["dataset"])
    ]
    # The port is faster than the SC3 that the paper timed, so its time is a lower bound.
    cost_ratios = [
        CostRatio(ratio.secuer_runs, ratio.baseline_runs.assign(ok=False))
        for ratio in compute_time_ratios(runs, method, "sc3")
        if ratio.secuer_runs["ok"].all()
    ]
    if cost_ratios:
        answers = [ratio.is_at_least(100) for ratio in cost_ratios]
        measured = format_speedup(compute_time_ratios(runs, method, "sc3"), "our port of SC3")
        value = (
            f"{measured}, {_format_timing_mode(cost_ratios)}, "
            f"and 100× on {answers.count(True)} of {len(cost_ratios)} datasets, "
            "but on gold datasets the port is itself 7 to over 100× as fast as R's SC3"
        )
        checks.append(Check("for the speed", "holds" if all(answers) else "open", value))
    else:
        checks.append(Check("for the speed"))
    dataset_count = GOLD_AND_SILVER_COUNT - len(SC3_FAILED_DATASETS)
    conditions = ["our port of SC3", *list_deviations(results, run_groups, dataset_count)]
    basis = (
        f"{describe_dataset_basis(results, compared_runs)} SC3 is our Python port, which gives the "
        "real SC3's partitions on five gold datasets. The paper does not say whether its SC3 was "
        "told K."
    )
    return Assessment(checks, "; ".join(headlines), conditions, basis)


def assess_eigenproblem_speed(results: Results, program: str) -> Assessment:
    """Assess claim 14: the eigenproblem of `program` is faster than plain spectral clustering's."""
    runs = results.get_runs("spectral")
    runs = runs[runs["simulated"] | runs["dataset"].isin(results.get_datasets_with_role("paper"))]
    if select_primary_runs(runs, program).empty:
        # The authors' package is timed on the same inputs in the other experiments.
        inputs = runs[["dataset", "n_cells"]].drop_duplicates()
        other_runs = (
            select_primary_runs(select_warm_runs(results.runs), program)
            .query("params == '{}'")
            .merge(inputs)
        )
        runs = pd.concat([runs, other_runs], ignore_index=True)
    step_seconds = extract_json_field(runs, "stages", "eigenproblem").astype(float)
    runs = runs.assign(
        min_step=step_seconds.fillna(extract_json_field(runs, "stages", "partition").astype(float))
    )
    if not (cost_ratios := compute_ratios(runs, program, "spectral", "step")):
        return build_untested_assessment(
            f"the eigenproblem timed for {program} and plain spectral clustering"
        )
    # That package times its eigenproblem only together with k-means, which bounds it from above.
    is_upper_bound = program == "secuer-reference"
    if is_upper_bound:
        cost_ratios = [
            replace(ratio, baseline_runs=ratio.baseline_runs.assign(ok=False))
            for ratio in cost_ratios
        ]
    checks = [
        Check(
            f"on {ratio.dataset}",
            combine_outcomes(ratio.is_at_least(1)),
            f"{format_speedup([ratio], 'plain spectral')} on {ratio.dataset} "
            f"({ratio.n_cells:,.0f} cells)",
        )
        for ratio in cost_ratios
    ]
    names = {ratio.dataset for ratio in cost_ratios}
    checks += [Check(f"on {name}") for name in SPECTRAL_DATASETS if name not in names]
    basis = "Medians over seeds."
    if is_upper_bound:
        basis += " The package's time includes its last k-means."
    if all(check.outcome in ("open", "untested") for check in checks):
        return Assessment(checks, "", ["the package does not time this step alone"], basis)
    conditions = list_deviations(results, _get_run_groups(cost_ratios))
    return Assessment(checks, format_speedup(cost_ratios, "plain spectral"), conditions, basis)


def _assess_dataset_speed(results: Results, runs: pd.DataFrame, program: str) -> Assessment:
    """Apply the checks of claim 6 to the `runs` of one dataset."""
    timed_runs, is_met, seconds = _check_time_limit(select_costs(runs, program, "seconds"), 60)
    checks = [Check("for the minute", combine_outcomes(is_met), seconds)]
    evaluated_ratios = []
    comparisons = []
    headlines = [seconds]
    for baseline, factor in COVID_FACTORS.items():
        baseline_method, title = resolve_paper_variant(runs, baseline), get_method_title(baseline)
        if not (cost_ratios := compute_time_ratios(runs, program, baseline_method)):
            checks.append(Check(f"against {title}"))
            continue
        evaluated_ratios += cost_ratios
        headlines.append(format_speedup(cost_ratios, title))
        value = f"{headlines[-1]}, {_format_timing_mode(cost_ratios)}"
        checks.append(
            Check(f"against {title}", combine_outcomes(cost_ratios[0].is_at_least(factor)), value)
        )
        pairs = _list_comparison_pairs(program, baseline, baseline_method)
        comparisons += _describe_warm_speedups(runs, pairs)
    conditions = list_deviations(results, [timed_runs])
    conditions += _list_timing_deviations(results, evaluated_ratios)
    basis = f"{results.describe_dataset(runs['dataset'].iloc[0])}."
    return Assessment(checks, ", ".join(headlines), conditions, basis, comparisons)


def _list_comparison_pairs(program: str, baseline: str, variant: str) -> list[_ComparisonPair]:
    """List the pairs reported next to `program` against the evaluated `variant` of `baseline`."""
    title = get_method_title(baseline)
    pairs = []
    if variant != baseline:
        pairs.append(_ComparisonPair(program, baseline, f"today's {title}"))
    if program == "secuer":
        pairs.append(_ComparisonPair("secuer-exact", variant, title, "without our shortcuts, "))
    return pairs


def _describe_warm_speedups(runs: pd.DataFrame, pairs: Sequence[_ComparisonPair]) -> list[str]:
    return [
        f"{pair.prefix}{format_speedup(ratios, pair.baseline_title)}, warm"
        for pair in pairs
        if (ratios := compute_ratios(select_warm_runs(runs), pair.method, pair.baseline))
    ]


def _get_run_groups(cost_ratios: Sequence[CostRatio]) -> list[pd.DataFrame]:
    return [runs for ratio in cost_ratios for runs in (ratio.secuer_runs, ratio.baseline_runs)]


def _format_size(ratio: CostRatio) -> str:
    return f"at {format_compact(ratio.n_cells)} cells"


def _format_timing_mode(cost_ratios: Sequence[CostRatio]) -> str:
    return " and ".join(sorted({"cold" if ratio.is_cold else "warm" for ratio in cost_ratios}))


def _list_timing_deviations(
    results: Results, cost_ratios: Sequence[CostRatio], dataset_count: int = 0
) -> list[str]:
    conditions = list_deviations(results, _get_run_groups(cost_ratios), dataset_count)
    if not all(ratio.is_cold for ratio in cost_ratios):
        conditions.append("warm times")
    scanpy_versions = {
        version
        for ratio in cost_ratios
        for version in extract_json_field(ratio.baseline_runs, "versions", "scanpy").dropna()
    }
    if len(scanpy_versions) > 1:
        conditions.append(f"{len(scanpy_versions)} versions of scanpy")
    return conditions


def _select_decisive_ratio(cost_ratios: Sequence[CostRatio], factor: float) -> CostRatio:
    """Select the largest size at which `factor` is decidable; from 1M cells, prefer cold runs."""
    decisive_ratios = [ratio for ratio in cost_ratios if ratio.is_at_least(factor) is not None]
    return max(
        decisive_ratios or cost_ratios,
        key=lambda ratio: (ratio.is_cold and ratio.n_cells >= MILLION, ratio.n_cells),
    )


def _check_time_limit(
    timed_runs: pd.DataFrame, max_seconds: float
) -> tuple[pd.DataFrame, bool | None, str]:
    """Return the evaluated runs (cold if any), whether they met `max_seconds`, and their time."""
    cold_runs = timed_runs[timed_runs["experiment"] == "cold"]
    evaluated_runs = cold_runs if len(cold_runs) else timed_runs
    median_seconds, is_exact = evaluated_runs["cost"].median(), evaluated_runs["ok"].all()
    is_met = median_seconds <= max_seconds
    if is_met and not is_exact:
        is_met = None
    return evaluated_runs, is_met, f"{'' if is_exact else 'over '}{format_number(median_seconds)} s"


def _describe_largest_size(runs: pd.DataFrame) -> str:
    """Describe the largest size finished in `runs` and the first failure above it."""
    largest = runs["n_cells"][runs["ok"]].max()
    text = "finished no size" if pd.isna(largest) else f"finished {format_compact(largest)}"
    failed = runs[runs["status"].isin(FAILURE_STATUSES) & ~(runs["n_cells"] <= largest)]
    if failed.empty:
        return text + ("" if pd.isna(largest) else ", and was tried on no more")
    first_failure = failed.nsmallest(1, "n_cells").iloc[0]
    status = format_status([first_failure["status"]])
    text += f", {status} at {format_compact(first_failure['n_cells'])}"
    if first_failure["min_seconds"] > 0:
        text += f" after {format_number(first_failure['min_seconds'])} s"
    return text
