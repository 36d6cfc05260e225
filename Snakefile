# Reproduces the Secuer paper, from download to report. See docs/benchmark.md.
import sys
from importlib.util import find_spec
from pathlib import Path

from snakemake.utils import min_version

min_version("9.27")

ROOT = Path(str(workflow.current_basedir))
if not ROOT.joinpath("workflow", "job.sh").is_file():
    # snakedeploy fetches only this file. The installed package provides the rest.
    if find_spec("secuer") is None:
        sys.exit("Install secuer-bench[workflow] from the same repository and tag.")
    PACKAGE = Path(find_spec("secuer").origin).parent
    ROOT = next(PACKAGE.glob("_benchmark"), PACKAGE.parent)
    logger.info(f"The benchmark's rules and code are the installed ones, in {ROOT}.")
sys.path.insert(0, str(ROOT))


include: f"{ROOT}/workflow/rules/settings.smk"
include: f"{ROOT}/workflow/rules/datasets.smk"
include: f"{ROOT}/workflow/rules/simulations.smk"
include: f"{ROOT}/workflow/rules/methods.smk"
include: f"{ROOT}/workflow/rules/tables.smk"
include: f"{ROOT}/workflow/rules/figures.smk"
include: f"{ROOT}/workflow/rules/report.smk"
include: f"{ROOT}/workflow/rules/plan.smk"


rule all:
    default_target: True
    input:
        f"{RESULTS}/report.html",
        rules.figures.input,
        rules.claims.output,
        rules.check_complete.output if config["strict"] else [],


onstart:
    # With a rate limit, each finished job adds a permanent timer that wakes the scheduler every
    # second. After 80 local jobs those take a tenth of a core from the timed runs.
    if workflow.resource_settings.nodes is None:
        workflow.scheduler.job_rate_limiter = None


onsuccess:
    print(format_final_summary(RESULTS), file=sys.stderr)
