"""Write the manual's results page and the README's findings from the published tables.

python -m workflow.report.manual
"""

import re
from pathlib import Path

from workflow import ROOT
from workflow.report import page, speed_tables
from workflow.tables.results import Results

FINDINGS_PATTERN = re.compile(r"(?<=<!-- findings -->\n).*(?=<!-- end -->)", re.DOTALL)


def render_pages(root: Path) -> dict[Path, str]:
    """Return the generated text of each page of the checkout at `root`, by path."""
    results_directory = root / "results"
    run_directory = results_directory / "published"
    context = page.build_context(Results.load(run_directory), page.load_config(run_directory)) | {
        "speed": speed_tables.load_speed_tables(results_directory / "published-speed"),
        "gpu_speed": speed_tables.load_speed_tables(
            results_directory / "published-speed" / "gpu-machine"
        ),
        "speed_tables": speed_tables,
    }
    findings = page.render_template("findings.md.jinja", context)
    readme = (root / "README.md").read_text(encoding="utf-8")
    return {
        root / "README.md": FINDINGS_PATTERN.sub(lambda _: findings, readme),
        root / "docs" / "results.md": page.render_template("results.md.jinja", context),
    }


if __name__ == "__main__":
    for path, text in render_pages(ROOT).items():
        path.write_text(text, encoding="utf-8")
