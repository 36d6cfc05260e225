"""The headline table: our recommended method beside the strongest baseline, for each use."""

from typing import NamedTuple

import pandas as pd

from workflow.report.losses import EMBEDDING_METHOD, PIPELINE_METHOD
from workflow.report.recommendations import SCORES
from workflow.tables.comparisons import (
    SCORE_MARGIN,
    build_comparison_table,
    find_leaders,
    pair_rows,
    select_swept_rows,
)
from workflow.tables.formatting import format_number, get_method_title
from workflow.tables.ranking import build_primary_ranking
from workflow.tables.results import Results

COLUMNS = ["Input", "Score", "Setting", "Ours", "Strongest baseline", "Seconds", "Pick"]
HEADLINE_CAPTION = (
    "Scores are means, and seconds are medians (ours / the baseline's), over the number of inputs "
    "in parentheses. The best setting is chosen with the true labels. Either means that the "
    f"difference is at most {SCORE_MARGIN}, or that its 95% interval contains 0. "
    "We wrote the simulators."
)


class UseCase(NamedTuple):
    """The experiment, the score and the method of ours by which one use is judged."""

    title: str
    experiment: str
    score: str
    method: str


USE_CASES = (
    UseCase("One real dataset, from components", "granularity", "type_f1", EMBEDDING_METHOD),
    UseCase("One real study, from counts", "pipelines", "type_f1", PIPELINE_METHOD),
    UseCase("A simulated cohort, from counts", "cohort", "type_f1", PIPELINE_METHOD),
    UseCase("A simulated atlas, from components", "atlas", "types_found", EMBEDDING_METHOD),
)


def format_headline_table(results: Results) -> pd.DataFrame:
    """Return a row for each use case and setting that has both our method and a baseline."""
    rows: list[list[str]] = []
    for use_case in USE_CASES:
        table = build_comparison_table(results, use_case.experiment, use_case.score)
        if use_case.experiment == "granularity":  # It also runs on the tuning sets.
            table = table[table["dataset"].isin(build_primary_ranking(results)[1]["dataset"])]
        tables = {"default": table, "best": select_swept_rows(table, use_case.score)}
        rows += filter(None, (_format_row(use_case, *item) for item in tables.items()))
    return pd.DataFrame(rows, columns=COLUMNS)


def _format_row(use_case: UseCase, setting: str, table: pd.DataFrame) -> list[str] | None:
    """Compare our method with the baseline that does best against it on their shared inputs."""
    column, (score_title, format_score) = f"{setting}_{use_case.score}", SCORES[use_case.score]
    table = table.dropna(subset=column)
    pairs = [
        pair_rows(table, use_case.method, method)
        for method in table["method"][~table["is_ours"]].unique()
    ]
    if not (pairs := [pair for pair in pairs if len(pair[0])]):
        return None
    pair = min(pairs, key=lambda pair: (pair[0][column] - pair[1][column]).mean())
    leaders = find_leaders(pd.concat(pair).reset_index(), column)
    return [
        f"{use_case.title} ({len(pair[0])})",
        score_title,
        setting,
        *(
            f"{get_method_title(rows['method'].iloc[0]).removesuffix(' (ours)')} "
            f"{format_score(rows[column].mean())}"
            for rows in pair
        ),
        " / ".join(format_number(rows[f"{setting}_seconds"].median()) for rows in pair),
        "Either" if len(leaders) > 1 else get_method_title(leaders[0]),
    ]
