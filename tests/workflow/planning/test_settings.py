import json
import re
from collections import Counter
from types import SimpleNamespace

import pytest
import yaml

from workflow.datasets import catalogue
from workflow.methods.metadata import list_built_in_methods
from workflow.planning import settings
from workflow.planning.jobs import SimulationJobs
from workflow.planning.plan import get_run_limits, make_plan

CONFIGS = settings.ROOT / "config"
EXPERIMENTS = (
    "accuracy scaling resolution spectral kernel parameters preprocessing members atlas "
    "cohort pipelines granularity"
)


def load_plan(name="config", **overrides):
    return make_plan(settings.load([CONFIGS / f"{name}.yaml"], overrides))


@pytest.mark.parametrize(
    ("overrides", "nearest"),
    [
        ({"dataset": ["yan"]}, "datasets"),
        ({"limits": {"second": 3}}, "seconds"),
        ({"experiments": {"kernels": {}}}, "kernel"),
        ({"datasets": ["Goolan"]}, "goolam"),
        ({"extra_datasets": "cytoff"}, "cytof"),
        ({"experiments": {"members": {"datasets": ["wrom"]}}}, "worm"),
        ({"methods": ["lieden"]}, "leiden"),
        ({"parameters": {"k-means": {}}}, "kmeans"),
        ({"limits": {"max_cells": {"louvian": 5}}}, "louvain"),
        ({"experiments": {"atlas": {"sources": ["paull"]}}}, "paul"),
        ({"experiments": {"granularity": {"sweeps": {"suerat": {}}}}}, "seurat"),
        ({"simulations": {"simulators": ["jiter"]}}, "jitter"),
        ({"simulations": {"source": "kidny"}}, "kidney"),
        ({"own_datasets": {"mine": {"path": "a.h5ad", "lable": "x"}}}, "label"),
    ],
)
def test_misspelling_suggests_closest_name(overrides, nearest):
    with pytest.raises(settings.ConfigError, match=f"Did you mean '{nearest}'"):
        settings.load(overrides=overrides)


@pytest.mark.parametrize(
    ("overrides", "key_path"),
    [
        ({"name": "../up"}, "name"),
        ({"name": "published"}, "name"),
        ({"name": "published-speed"}, "name"),
        ({"seeds": 0}, "seeds"),
        ({"limits": {"seconds": "long"}}, "limits.seconds"),
        ({"own_datasets": {"yan": {"path": "a", "label": "b"}}}, "own_datasets"),
        ({"own_datasets": {"<b>": {"path": "a", "label": "b"}}}, "own_datasets"),
        ({"parameters": {"secuer": {"seed": 3}}}, "parameters.secuer"),
        ({"dataset_options": {"yan": {"filter": "none"}}}, "dataset_options"),
    ],
)
def test_invalid_value_reports_key_path(overrides, key_path):
    with pytest.raises(settings.ConfigError, match=f"  {key_path}: "):
        settings.load(overrides=overrides)


def test_values_are_coerced_to_schema_types():
    config = settings.load(
        overrides={
            "methods": "secuer, kmeans",
            "own_datasets": None,
            "strict": "True",
            "limits": {"seconds": "1.5", "max_cells": {"sc3": "null"}},
            "simulations": {"sizes": ["1e6", "20_000"]},
            "parameters": {"leiden": {"resolution": "0.3", "backend": "igraph"}},
        }
    )
    assert config["methods"] == ["secuer", "kmeans"]
    assert config["strict"] is True
    assert config["limits"]["seconds"] == 1.5
    assert config["limits"]["max_cells"]["sc3"] is None
    assert config["simulations"]["sizes"] == [1_000_000, 20_000]
    assert config["parameters"]["leiden"] == {"resolution": 0.3, "backend": "igraph"}


def test_every_key_is_documented():
    words = set(re.findall(r"\w+", (CONFIGS / "README.md").read_text()))
    config = yaml.safe_load((CONFIGS / "config.yaml").read_text())
    sections = [config, config["limits"], config["simulations"], *config["experiments"].values()]
    assert {key for section in sections for key in section} <= words


@pytest.mark.parametrize("name", ["config", "smoke", "published", "paper"])
def test_each_config_plans_every_experiment_and_method(name):
    runs = load_plan(name).runs
    cold = {"cold"} if name in ("published", "paper") else set()
    assert {run.experiment for run in runs} == set(EXPERIMENTS.split()) | cold
    omitted_methods = {
        "config": {"evoc", "hdbscan", "scranpy", "leiden-tuned"},
        "smoke": {"scanpy-harmony", "seurat-harmony", "scranpy-analyze"},
        "published": {"leiden-tuned"},
        "paper": set(),
    }
    assert {run.method for run in runs} == list_built_in_methods().keys() - omitted_methods[name]


def test_per_method_sizes_seeds_and_limits():
    extra_simulation = {"simulator": "jitter", "source": "yan", "methods": "leiden", "sizes": 10**6}
    overrides = {
        "limits": {"max_seeds": {"kmeans": 2}, "by_method": {"leiden": {"seconds": 7}}},
        "simulations": {"sizes": [], "also": [extra_simulation | {"limits": {"memory_mb": 9}}]},
        "experiments": {"scaling": {"also": [{"methods": "kmeans", "sizes": 500, "seeds": 5}]}},
    }
    config = settings.load(overrides=overrides)
    plan = make_plan(config)
    scaling = {
        (r.method, r.dataset, r.size, r.seed) for r in plan.runs if r.experiment == "scaling"
    }
    assert scaling == {("leiden", "jitter.yan", 10**6, 0)} | {
        ("kmeans", simulator, 500, seed) for simulator in ("jitter", "control") for seed in (0, 1)
    }
    assert len(plan.batches["leiden", "jitter.yan.0"]) == 1
    expected = {"seconds": 7, "warmup_seconds": 600, "memory_mb": 9, "max_cells": None}
    assert get_run_limits(config, "leiden", "jitter.yan") == expected
    assert get_run_limits(config, "leiden", "jitter")["max_cells"] == 150_000
    assert get_run_limits(config, "kmeans", "jitter")["seconds"] == 300


def test_simulation_sources_exclude_test_and_user_datasets():
    user_datasets = {"camp": {"path": "a.h5ad", "label": "b"}}
    config = settings.load(overrides={"datasets": ["yan", "paul"], "own_datasets": user_datasets})
    sources = SimulationJobs(config, make_plan(config), "r").list_sources(
        SimpleNamespace(simulation="jitter")
    )
    assert sources == ["r/datasets/yan/dataset.json"]


def test_paper_config_plans_15_datasets_and_31_sizes():
    runs = [run for run in load_plan("paper").runs if run.method == "secuer"]
    repeats = Counter(run.dataset for run in runs if run.experiment == "accuracy")
    groups = ("gold", "silver", "large")
    assert [n for name, n in repeats.items() if catalogue.DATASETS[name].group in groups] == [
        10
    ] * 15
    sizes = {run.n_cells for run in runs if run.experiment == "scaling"}
    assert len(sizes) == 31
    assert {10_000, 10**6, *range(5 * 10**6, 11 * 10**6, 10**6), 40 * 10**6} <= sizes


def test_extra_datasets_adds_cytof():
    assert "cytof" not in {run.dataset for run in load_plan().runs}
    added = [run for run in load_plan(extra_datasets="cytof").runs if run.dataset == "cytof"]
    assert [run.n_cells for run in added if run.method == "secuer"] == [929_685]


def test_batches_share_small_inputs_and_group_simulation_sizes():
    assert {batch for _, batch in load_plan().batches} == {"shared"}
    batches = load_plan(shared_worker_cells=1000).batches
    assert {run.dataset for run in batches["leiden", "data.worm"]} == {"worm"}
    assert {"yan", "deng"} <= {run.dataset for run in batches["leiden", "shared"]}
    sizes = {run.size for run in batches["leiden", "control.0"]}
    assert sizes == set(settings.load()["simulations"]["sizes"])


def test_atlas_uses_listed_sources_despite_dataset_named_atlas():
    user_datasets = {"atlas": {"path": "a.h5ad", "label": "b"}}
    config = settings.load(
        overrides={"datasets": ["yan", "xin", "paul"], "own_datasets": user_datasets}
    )
    plan = make_plan(config)
    jobs, job = SimulationJobs(config, plan, "r"), SimpleNamespace(simulation="atlas.120")
    assert jobs.list_sources(job) == [f"r/datasets/{name}/dataset.json" for name in ("xin", "paul")]
    assert json.loads(jobs.serialize_settings(job))["options"]["n_types"] == 120
    assert "atlas" not in plan.simulated_sizes and plan.simulated_sizes["atlas.30"] == [20_000]
    assert not any(run.experiment == "atlas" for run in load_plan(datasets="yan").runs)


def test_sweep_skips_large_datasets_and_keeps_shared_runs_timed():
    also = {"methods": "louvain", "datasets": "paul", "params": {"resolution": 0.5}}
    plan = load_plan(experiments={"accuracy": {"also": [also]}})
    assert "optimalflow" not in {r.dataset for r in plan.runs if r.experiment == "granularity"}
    on_paul = [run for run in plan.batches["louvain", "shared"] if run.dataset == "paul"]
    timed = {run.params.get("resolution") for run in on_paul if not run.swept}
    assert timed == {None, 0.5} and sum(run.swept for run in on_paul) == 6


@pytest.fixture
def baseline(tmp_path):
    (tmp_path / "tables").mkdir()
    rows = ["experiment\tdataset\tmethod\tstatus", "accuracy\tyan\tkmeans\tok"]
    (tmp_path / "tables/runs.tsv").write_text("\n".join([*rows, "accuracy\tdeng\tsc3\terror"]))
    (tmp_path / "tables/datasets.tsv").write_text("dataset\tchecksum\nyan\tc")
    return tmp_path


@pytest.mark.parametrize(
    ("overrides", "method"),
    [
        ({"extra_methods": "evoc"}, "evoc"),
        ({"extra_methods": "kmeans"}, "kmeans"),
        ({"methods": "kmeans, sc3, secuer-streamed"}, "secuer-streamed"),
    ],
)
def test_baseline_restricts_plan_to_new_method(baseline, overrides, method):
    runs = load_plan(baseline=str(baseline), **overrides).runs
    assert {(run.experiment, run.dataset, run.method) for run in runs} == {
        ("accuracy", "yan", method)
    }


def test_unusable_baseline_is_rejected(baseline, monkeypatch):
    for overrides, message in [
        ({"baseline": "results/none"}, "cannot be read"),
        ({"methods": "kmeans"}, "every listed method"),
        ({"datasets": "deng"}, "none of the listed datasets"),
    ]:
        with pytest.raises(settings.ConfigError, match=message):
            load_plan(**{"baseline": str(baseline)} | overrides)
    monkeypatch.chdir(baseline)
    (baseline / "results/default").mkdir(parents=True)
    with pytest.raises(settings.ConfigError, match="overwrite"):
        load_plan(baseline="results/default")


def test_counts_methods_run_only_on_cohorts_and_pipelines():
    plan = load_plan(methods="secuer, secuer-analyze")
    experiments = {
        method: {run.experiment for run in plan.runs if run.method == method}
        for method in ("secuer", "secuer-analyze")
    }
    assert experiments["secuer-analyze"] == {"cohort", "pipelines"}
    assert not experiments["secuer"] & {"cohort", "pipelines"}
    assert plan.cohort_cells["cohort.all.8.pbmc3k.0"] == 2_400
    assert not plan.cohort_cells.keys() & plan.simulated_cells.keys()
    assert not load_plan(datasets="yan").cohort_cells


def test_atlas_sweep_includes_unshared_default():
    entry = {"methods": "secuer, kmeans", "types": 30, "sizes": 500}
    entry["sweeps"] = {"secuer": {"resolution": [2, 5]}, "leiden": {"resolution": [2]}}
    runs = load_plan(experiments={"atlas": {"runs": [entry]}}).runs
    assert [(run.method, run.params, run.swept) for run in runs if run.experiment == "atlas"] == [
        ("secuer", {}, False),
        ("secuer", {"resolution": 2}, True),
        ("secuer", {"resolution": 5}, True),
        ("kmeans", {}, False),
    ]
