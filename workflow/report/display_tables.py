"""Tables of text: each method at its default and best setting, and at its largest size."""

from collections.abc import Callable

import pandas as pd

from workflow.statuses import FAILURE_STATUSES
from workflow.tables.comparisons import build_comparison_table
from workflow.tables.formatting import format_compact, format_number, get_method_title
from workflow.tables.pipelines import build_pipelines_table
from workflow.tables.ranking import build_primary_ranking
from workflow.tables.results import Results

MISSING = "–"
format_score = "{:z.2f}".format


def list_setting_tables(results: Results) -> list[tuple[str, str, pd.DataFrame]]:
    """Return the title, caption and content of each table that has rows."""
    tables = [
        (
            "Real datasets",
            "Each score has its own best setting. Sweeps subsample large datasets, so defaults "
            "differ from the ranking's.",
            format_settings_table(results),
        ),
        ("Simulated atlases", "Types found, and time.", format_atlas_table(results)),
        (
            "Simulated cohorts, from counts",
            "A private type is one that few samples have.",
            format_pipelines_table(results, "cohort"),
        ),
        (
            "Real datasets, from counts",
            "Time and memory are medians.",
            format_pipelines_table(results, "pipelines"),
        ),
    ]
    return [(title, caption, table) for title, caption, table in tables if len(table)]


def format_atlas_table(results: Results) -> pd.DataFrame:
    """Format the types found and the time of each method on each simulated atlas."""
    table = build_comparison_table(results, "atlas", "types_found")
    if table.empty:
        return pd.DataFrame()
    table.loc[~table["is_swept"], ["best_types_found", "best_seconds"]] = float("nan")
    seconds = _format_change(table, "seconds", format_number)
    table["text"] = _format_change(table, "types_found", "{:.0%}".format) + " (" + seconds + " s)"
    table["k_true"] = table.groupby("dataset")["k_true"].transform("max")
    cells = table.pivot(index=["k_true", "n_cells", "dataset"], columns="method", values="text")
    cells = cells[list(table["method"].unique())].rename(columns=get_method_title).fillna(MISSING)
    labels = [f"{k:.0f}, {format_compact(n_cells)}" for k, n_cells, _ in cells.index]
    return cells.set_axis(labels).reset_index(names="Types, cells")


def format_settings_table(results: Results) -> pd.DataFrame:
    """Format the scores and times of the swept methods in the primary ranking."""
    rows = build_primary_ranking(results)[0].dropna(subset="swept_datasets")
    return pd.DataFrame(
        {
            "Method": rows["title"],
            "ARI": _format_change(rows, "ari", format_score),
            "Type F1": _format_change(rows, "type_f1", format_score),
            "Seconds": _format_change(rows, "seconds", format_number),
            "Datasets": rows["swept_datasets"].astype(str),
        }
    )


def format_pipelines_table(results: Results, experiment: str) -> pd.DataFrame:
    """Format `build_pipelines_table`, without the columns that have no value."""
    rows = build_pipelines_table(results, experiment)
    if rows.empty:
        return pd.DataFrame()
    columns = {"Method": rows.index.to_series().map(get_method_title)}
    formats: dict[str, tuple[str, Callable[[float], str]]] = {
        "type_f1": (f"Type F1 ({rows['inputs'].max()})", format_score),
        "ari": ("ARI", format_score),
        "spurious_clusters": ("Spurious clusters", "{:.1f}".format),
        "private_recall": ("Private type's recall", "{:.0%}".format),
        "cells_lost": ("Good cells lost", "{:.1%}".format),
        "seconds": ("Seconds", format_number),
        "peak_mb": ("Peak MB", format_number),
    }
    if rows["missing_inputs"].any():
        formats["missing_inputs"] = "Datasets without a result", str
    for name, (title, format_value) in formats.items():
        if rows[name].notna().any():
            columns[title] = rows[name].map(format_value, na_action="ignore").fillna(MISSING)
    if count := rows["swept_inputs"].max():
        columns[f"Type F1, swept ({count})"] = _format_change(rows, "type_f1", format_score)
        columns["Seconds, swept"] = _format_change(rows, "seconds", format_number)
    return pd.DataFrame(columns)


def format_size_limits_table(results: Results) -> pd.DataFrame:
    """Format each method's largest finished size of the paper's simulation, and what stopped it."""
    runs = results.get_runs("scaling", "jitter").query("primary and not control")
    rows = []
    for method, method_runs in runs.sort_values(["order", "n_cells"]).groupby("method", sort=False):
        if (finished := method_runs[method_runs["ok"]]).empty:
            continue
        size = finished["n_cells"].max()
        costs = finished[finished["n_cells"] == size][["seconds", "peak_mb"]].median()
        limits = (
            f"{format_compact(run['n_cells'])}: {run['reason']}"
            for _, run in method_runs[method_runs["status"].isin(FAILURE_STATUSES)].iterrows()
        )
        title, limit = get_method_title(str(method)), next(limits, "No larger size was tried")
        rows.append([title, limit, format_compact(size), *map(format_number, costs)])
    return pd.DataFrame(rows, columns=["Method", "Stopped at", "Cells", "Seconds", "Peak MB"])


def _format_change(
    table: pd.DataFrame, name: str, format_value: Callable[[float], str]
) -> pd.Series:
    """Format `name` as "default → best", or as the default alone if there is no best."""
    texts = [
        (MISSING if pd.isna(default) else format_value(default))
        + ("" if pd.isna(best) else f" → {format_value(best)}")
        for default, best in zip(table[f"default_{name}"], table[f"best_{name}"], strict=True)
    ]
    return pd.Series(texts, table.index, dtype=str)
