"""Write the self-contained `report.html`: `python -m workflow.report.page DIRECTORY`.

The published README is a second template rendered from the same context.
"""

import base64
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import jinja2
import pandas as pd
import yaml

from workflow import atomic
from workflow.report import display_tables, omissions, provenance, recommendations
from workflow.report.conclusions import (
    describe_claims,
    describe_control_simulation,
    describe_dominant_dataset,
    describe_reference_agreement,
)
from workflow.report.headlines import HEADLINE_CAPTION, format_headline_table
from workflow.report.images import load_figure_images
from workflow.report.losses import RECOMMENDED_METHODS, list_losses
from workflow.tables import formatting, verdicts
from workflow.tables.baseline import describe_imported_runs
from workflow.tables.comparisons import TIE_DESCRIPTION
from workflow.tables.intervals import INTERVAL_DESCRIPTION
from workflow.tables.ranking import (
    build_primary_ranking,
    build_ranking_table,
    describe_excluded_datasets,
    describe_ranking_scores,
    format_rank,
    list_ranking_notes,
)
from workflow.tables.results import Results

MARKDOWN_SPECIAL_CHARACTERS = re.compile(r"[\\`*\[\]<>|&~$@]|(?<![^\W_])_|_(?![^\W_])")


def summarize_results(results: Results) -> dict[str, list[str]]:
    """Return the sentences that open the pages, by heading."""
    choices = {
        "One sample": recommendations.describe_single_sample(results),
        "One study, from counts": recommendations.describe_real_pipelines(results),
        "A cohort": recommendations.describe_cohort(results),
        "An atlas": f"{recommendations.describe_atlas(results)} "
        f"{recommendations.describe_real_atlas(results)}",
        "Speed": recommendations.describe_speed(results),
    }
    has_our_runs = results.runs["method"][results.runs["ok"]].isin(RECOMMENDED_METHODS).any()
    no_losses = "This run measured no loss to a baseline." if has_our_runs else "Not run."
    return {
        "Which claims hold": describe_claims(results),
        "Which method to pick": [f"{label}: {text}" for label, text in choices.items() if text],
        "Where we lose": list_losses(results) or [no_losses],
    }


def build_context(results: Results, config: dict[str, Any]) -> dict[str, Any]:
    """Return the variables that the templates use, except the HTML report's `figures`."""
    runs, claims = results.runs, results.load_claims()
    tallied = claims[claims["in_tally"]]
    successful_runs = runs[runs["ok"]]
    ranking = build_ranking_table(results)
    primary_ranking = build_primary_ranking(results)[0]
    counts = tallied["finding"].value_counts()
    return {
        "name": config["name"],
        "headline_caption": HEADLINE_CAPTION,
        "planned_count": len(runs),
        "finished_count": len(successful_runs),
        "methods": list(successful_runs.sort_values("order")["method"].unique()),
        "largest_simulation": max(
            successful_runs["n_cells"][successful_runs["simulated"]], default=0
        ),
        "simulation_source": results.describe_dataset(results.simulation_source),
        "datasets": _convert_to_records(results.datasets.reset_index()),
        "settings": results.describe_settings(runs),
        "summary": summarize_results(results),
        "headlines": format_headline_table(results).to_dict("split"),
        "size_limits": display_tables.format_size_limits_table(results).to_dict("split"),
        "reference_agreement": describe_reference_agreement(results),
        "ranking_notes": list_ranking_notes(primary_ranking),
        "excluded_dataset_notes": describe_excluded_datasets(results, primary_ranking),
        "setting_tables": [
            (title, caption, table.to_dict("split"))
            for title, caption, table in display_tables.list_setting_tables(results)
        ],
        "tie_rule": TIE_DESCRIPTION,
        "dominant_dataset_note": describe_dominant_dataset(results),
        "paper_omissions": omissions.list_paper_omissions(results),
        "extension_omissions": omissions.list_extension_omissions(results),
        "import_notes": describe_imported_runs(results.imported_runs),
        "missing_runs": omissions.group_missing_runs(results),
        "control_sentences": describe_control_simulation(results),
        "claims": _convert_to_records(claims),
        "findings": {
            finding: (counts.get(finding, 0), rule) for finding, rule in verdicts.FINDINGS.items()
        },
        "interval_rule": INTERVAL_DESCRIPTION,
        "rankings": {
            sets: _convert_to_records(rows) for sets, rows in ranking.groupby("sets", sort=False)
        },
        "commit": provenance.get_measured_commit(results.directory),
        "regenerated": provenance.get_measured_commit(results.directory)
        != provenance.get_checkout_commit(),
        "versions": provenance.collect_versions(runs),
        "hardware": provenance.summarize_hardware(runs),
        "excluded_cost_count": runs["costs_excluded"].sum(),
        "config": yaml.safe_dump(
            config, sort_keys=False, allow_unicode=True, default_flow_style=None
        ),
    }


def render_template(template: str, context: dict[str, Any]) -> str:
    """Render `template` with `context`, escaping every value as HTML or as Markdown."""
    is_markdown = ".md" in template
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=not is_markdown,
        finalize=_escape_markdown if is_markdown else None,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    filters: dict[str, Callable[..., Any]] = {
        "number": formatting.format_number,
        "compact": formatting.format_compact,
        "format_list": formatting.format_list,
        "format_count": formatting.format_count,
        "method": formatting.get_method_title,
        "rank": format_rank,
        "ranking_scores": describe_ranking_scores,
        "checks": verdicts.CHECK_PATTERN.findall,
        "base64": lambda content: base64.b64encode(content).decode(),
        "code": _format_code_span,
        "markdown": _Markdown,
    }
    environment.filters |= filters
    return environment.get_template(template).render(context)


def render_report(results: Results) -> str:
    """Return the HTML report of `results`."""
    context = build_context(results, load_config(results.directory))
    context["figures"] = load_figure_images(results.directory)
    return render_template("report.html.jinja", context)


def load_config(directory: Path) -> dict[str, Any]:
    """Load the config of `directory`: JSON in a results directory, YAML in a published one."""
    if (directory / "config.json").exists():
        return json.loads((directory / "config.json").read_bytes())
    return yaml.safe_load((directory / "config.yaml").read_bytes())


class _Markdown(str):
    """Text that is exempt from Markdown escaping."""


def _escape_markdown(value: object) -> str:
    if isinstance(value, _Markdown):
        return value
    return MARKDOWN_SPECIAL_CHARACTERS.sub(r"\\\g<0>", re.sub(r"\s+", " ", str(value)))


def _format_code_span(text: str) -> _Markdown:
    """Format `text` as a code span that is valid inside a Markdown table."""
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return _Markdown(fence + " ".join(text.split()).replace("|", r"\|") + fence)


def _convert_to_records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


@click.command(help="Write the self-contained `report.html`.")
@click.argument("directory", type=Path)
def main(directory: Path) -> None:
    """Write the report into the results `directory`."""
    with atomic.replace_atomically(directory / "report.html") as temporary_path:
        temporary_path.write_text(render_report(Results.load(directory)), encoding="utf-8")


if __name__ == "__main__":
    main()
