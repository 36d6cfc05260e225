from dataclasses import asdict

import anndata
import numpy as np
import pandas as pd
import pytest
import yaml

from simulations import Effects
from workflow import ROOT
from workflow.datasets import catalogue, prepared
from workflow.datasets.download.store import FileStore
from workflow.datasets.prepare import counts
from workflow.datasets.prepare.cohort import prepare_cohort
from workflow.datasets.prepare.prepare import prepare_dataset
from workflow.figures.cohort import SCENARIO_TITLES

TYPES = np.arange(90) % 3
COUNTS = np.random.default_rng(0).poisson(1 + 4 * np.eye(3)[TYPES].repeat(20, axis=1))
COUNTS[4] = 0


def prepare_source(directory, matrix=COUNTS, label="type", **recipe):
    obs = pd.DataFrame(
        {"type": TYPES.astype(str), "sample": np.repeat(["liver", "lung"], 45)},
        index=[f"type{label}_{index}" for index, label in enumerate(TYPES)],
    )
    var = pd.DataFrame(index=[f"Gene{index}" for index in range(60)])
    anndata.AnnData(matrix.astype(np.float32), obs, var).write_h5ad(directory / "in.h5ad")
    entry = {"path": directory / "in.h5ad", "label": label, "recipe": {"select": False} | recipe}
    entry["recipe"]["min_genes"] = 5
    dataset = catalogue.lookup_dataset("mine", {"own_datasets": {"mine": entry}})
    prepare_dataset(dataset, FileStore.from_config({"cache": directory}), directory / "mine")
    return directory / "mine"


def read_counts(directory):
    return anndata.read_h5ad(prepared.get_input_path(directory, counts=True))


def simulate_scenario(source, scenario, replicate=0):
    directory = source.parent / f"cohort.{scenario}.4.mine.{replicate}"
    prepare_cohort(directory, source, 200, seed=0)
    return directory


def test_counts_align_with_labels_and_do_not_contain_them(tmp_path):
    directory = prepare_source(tmp_path)
    cells = read_counts(directory)
    assert np.array_equal(cells.X.toarray(), np.delete(COUNTS, 4, axis=0))
    assert np.array_equal(np.load(directory / "labels.npy"), np.delete(TYPES, 4))
    assert cells.obs.nunique().to_dict() == {"sample": 2, "condition": 1}
    assert cells.obs_names[-1] == "cell89" and cells.var_names[0] == "Gene0"
    assert cells.uns == {"values": "counts"} and not cells.obsm


def test_sample_column_is_withheld_if_it_is_the_label(tmp_path):
    assert read_counts(prepare_source(tmp_path, label="sample")).obs["sample"].nunique() == 1


@pytest.mark.parametrize("value_type", ["normalized", "logged"])
def test_other_values_are_stored_as_logarithms(tmp_path, value_type):
    values = np.log1p(COUNTS * 1.5) if value_type == "logged" else COUNTS * 1.5
    cells = read_counts(prepare_source(tmp_path, values, values=value_type))
    assert cells.uns["values"] == "log"
    assert np.allclose(cells.X.toarray(), np.log1p(np.delete(COUNTS, 4, axis=0) * 1.5))


def test_cohort_without_source_counts_is_unavailable(tmp_path, monkeypatch):
    monkeypatch.setattr(counts, "MAX_COUNTS_CELLS", 50)
    directory = simulate_scenario(prepare_source(tmp_path), "all")
    assert prepared.read_record(directory)["status"] == "unavailable"
    with pytest.raises(prepared.InputUnavailableError, match="up to 50 cells; it has 89"):
        read_counts(directory)


def test_cohort_name_selects_scenario_and_replicate(tmp_path):
    source = prepare_source(tmp_path)
    expected_labels = {"none": {0, 1, 2}, "dying": {-1, 0, 1, 2}, "one_type": {-1, 0}}
    for scenario, expected in expected_labels.items():
        assert set(np.load(simulate_scenario(source, scenario) / "labels.npy")) == expected
    first, second = (simulate_scenario(source, "all", replicate) for replicate in (0, 1))
    assert read_counts(first).obs.nunique().to_dict() == {"sample": 4, "condition": 2}
    assert prepared.read_record(first)["private_type"] in range(3)
    assert (read_counts(first).X != read_counts(second).X).nnz


def test_schema_and_figure_list_every_scenario():
    schema = yaml.safe_load((ROOT / "workflow/schemas/config.schema.yaml").read_bytes())
    entry = schema["properties"]["experiments"]["properties"]["cohort"]["properties"]["runs"]
    scenarios = set(entry["items"]["properties"]["scenarios"]["items"]["enum"])
    assert scenarios == {*asdict(Effects()), "none", "all", "one_type"} == SCENARIO_TITLES.keys()
