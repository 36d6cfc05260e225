"""Sentences on which method to pick for one sample, a cohort and an atlas."""

import pandas as pd

from workflow.datasets.paths import SIMULATORS
from workflow.tables.comparisons import (
    build_comparison_table,
    find_leaders,
    pair_rows,
    select_swept_rows,
)
from workflow.tables.formatting import (
    format_compact,
    format_count,
    format_list,
    format_number,
    format_range,
    get_method_title,
)
from workflow.tables.pipelines import build_pipelines_table
from workflow.tables.ranking import build_primary_ranking
from workflow.tables.results import Results

REAL_ATLAS = "tasic"
NOT_RUN = "Not run."
DESIGN_CAVEAT = (
    "We wrote the simulator, and our method was designed against effects of these kinds."
)
# Each score's title and format.
SCORES = {
    "ari": ("ARI", "{:z.2f}".format),
    "type_f1": ("type F1", "{:.2f}".format),
    "types_found": ("types found", "{:.0%}".format),
    "rare_recall": ("recall of rare types", "{:.0%}".format),
}


def select_ranked_estimators(ranking: pd.DataFrame) -> pd.DataFrame:
    """Select the distinct ranked methods that estimate K, which users do not know."""
    return ranking[
        ranking["rank"].notna() & ranking["same_as"].isna() & ~ranking["given_k"].astype(bool)
    ]


def describe_single_sample(results: Results) -> str:
    """Name the leader or the tie in the primary ranking."""
    if len(ranked := select_ranked_estimators(build_primary_ranking(results)[0])) < 2:
        return "Not run: fewer than two methods that estimate K are ranked."
    first, tied = ranked.iloc[0], ranked[ranked["rank"] == 1]
    scope = format_count(first["datasets"], "test set" if first["sets"] == "test" else "dataset")
    if len(tied) == 1:
        return f"{first['title']} ranks first of {len(ranked)} methods on {scope}, at defaults."
    best_titles = format_list(tied["title"][tied["mean_rank"] == first["mean_rank"]])
    text = (
        f"No method leads: at defaults, {len(tied)} of {len(ranked)} tie for first on {scope}. "
        f"The best mean rank is that of {best_titles}"
    )
    if (types_found := tied["types_found"].astype(float).round(2)).notna().all():
        titles = format_list(tied["title"][types_found == types_found.max()])
        text += f", and the most types ({types_found.max():.0%}) are found by {titles}"
    return f"{text}."


def describe_cohort(results: Results) -> str:
    """Compare the pipelines on the simulated cohorts."""
    text = _describe_pipelines(results, "cohort", "simulated cohort")
    return text if text == NOT_RUN else f"{text} {DESIGN_CAVEAT}"


def describe_real_pipelines(results: Results) -> str:
    """Compare the pipelines on the real datasets."""
    return _describe_pipelines(results, "pipelines", "real dataset")


def describe_atlas(results: Results) -> str:
    """Compare the methods on the simulated atlases."""
    table = build_comparison_table(results, "atlas", "types_found")
    return _describe_comparison(table, "types_found", "simulation")


def describe_real_atlas(results: Results) -> str:
    """Compare the methods on the real atlas, or state that it was not run."""
    runs = results.runs
    if not (runs["ok"] & (runs["dataset"] == REAL_ATLAS)).any():
        return f"The real atlas, {REAL_ATLAS}, is not yet run."
    table = build_comparison_table(results, "granularity", "types_found")
    if (table := table[table["dataset"] == REAL_ATLAS]).empty:
        return f"The real atlas, {REAL_ATLAS}, has no sweep of settings, so no lead is claimed."
    return _describe_comparison(table, "types_found", "real atlas")


def describe_speed(results: Results) -> str:
    """Give the median times of the methods that estimate K, at the largest simulated size."""
    runs = results.get_runs("scaling")
    runs = runs[runs["ok"] & runs["primary"] & ~runs["control"] & ~runs["given_k"]]
    runs = runs[runs["dataset"].isin(SIMULATORS)].dropna(subset="seconds")
    if runs.empty:
        return ""
    size = runs["n_cells"].max()
    seconds = runs[runs["n_cells"] == size].groupby("method")["seconds"]
    times = (
        f"{format_number(median)} s with {get_method_title(str(method))} "
        f"({format_count(seconds.size()[method], 'run')})"
        for method, median in seconds.median().nsmallest(2, keep="all").items()
    )
    return f"{format_compact(size)} simulated cells take a median of {format_list(times)}."


def _describe_pipelines(results: Results, experiment: str, input_noun: str) -> str:
    """Compare the pipelines, give their default scores, and name those without a result."""
    table = build_comparison_table(results, experiment, "type_f1")
    if table.empty:
        return NOT_RUN
    text = _describe_comparison(table, "type_f1", input_noun)
    if len(means := build_pipelines_table(results, experiment)):
        scores = (
            f"{score:.2f} for {get_method_title(str(method))}"
            for method, score in means["type_f1"].sort_values(ascending=False).items()
        )
        count = means["inputs"].max()
        scope = f" on the {count} that all finished" if count < table["input"].nunique() else ""
        text += f" The defaults' mean type F1{scope} is {format_list(scores)}."
    runs = results.get_runs(experiment)
    if absent := sorted(set(runs["method"]) - set(runs["method"][runs["ok"]])):
        text += f" There is no result for {format_list(map(get_method_title, absent))}."
    return text


def _describe_comparison(table: pd.DataFrame, score: str, input_noun: str) -> str:
    """Name the leaders at the best settings and at the defaults, and give the whole ranges."""
    if table.empty:
        return NOT_RUN
    if (swept := select_swept_rows(table, score)).empty:
        return (
            f"No lead is claimed on {_describe_inputs(table, input_noun)}: this run does not "
            "compare the methods at their best settings."
        )
    leaders, input_counts = find_leaders(swept, f"best_{score}"), swept.groupby("method").size()
    text = (
        f"On {_describe_inputs(swept, input_noun)}, with each of {len(input_counts)} methods at "
        f"its best setting, {_format_leaders(leaders)} in {SCORES[score][0]}."
    )
    for method in leaders:
        if input_counts[method] < swept["input"].nunique():
            text += f" {get_method_title(method)} has results on {input_counts[method]} of them."
    gap = swept.groupby("input")[f"best_{score}"].transform("max") - swept[f"best_{score}"]
    gaps = gap.groupby([swept["is_ours"], swept["method"]]).agg(["size", "mean"])
    # A mean over fewer inputs is not comparable, so methods with the most inputs come first.
    mean_gaps = gaps.sort_values(["size", "mean"], ascending=[False, True], kind="stable")
    # Quote the strongest of ours and the strongest baseline, the better one first.
    methods = list(mean_gaps.groupby(level="is_ours").head(1).index.get_level_values("method"))
    if len(methods) < 2:
        methods = list(mean_gaps.index.get_level_values("method")[:2])
    text += _describe_pair(swept, methods[0], methods[1], score)
    defaults = table.dropna(subset=f"default_{score}")
    if len(defaults := defaults[defaults["input"].duplicated(keep=False)]):
        is_wider = set(defaults["input"]) != set(swept["input"])
        scope = f" on {_describe_inputs(defaults, input_noun)}" if is_wider else ""
        leaders = find_leaders(defaults, f"default_{score}")
        text += f" At defaults{scope}, {_format_leaders(leaders)}."
    return text


def _describe_pair(table: pd.DataFrame, first: str, second: str, score: str) -> str:
    pair = pair_rows(table, first, second)
    if pair[0].empty:
        return ""
    clauses = []
    for method, rows in zip((first, second), pair, strict=True):
        default, best = (
            format_range(rows[f"{setting}_{score}"], SCORES[score][1])
            for setting in ("default", "best")
        )
        clauses.append(
            f"{get_method_title(method)} scores {default or 'nothing'} by default and "
            f"{best} at best"
        )
    if ratios := format_range(pair[1]["best_seconds"] / pair[0]["best_seconds"], format_number):
        clauses[1] += f", in {ratios} times the time"
    count = len(pair[0])
    scope = f"On the {count} with both, " if count < table["input"].nunique() else ""
    return f" {scope}{'; '.join(clauses)}."


def _describe_inputs(table: pd.DataFrame, noun: str) -> str:
    return (
        f"{format_count(table['input'].nunique(), noun)} of "
        f"{format_range(table['k_true'], '{:.0f}'.format)} types and "
        f"{format_range(table['n_cells'], format_compact)} cells"
    )


def _format_leaders(methods: list[str]) -> str:
    return f"{format_list(map(get_method_title, methods))} {'tie' if methods[1:] else 'leads'}"
