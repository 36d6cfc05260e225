import pytest
from click.testing import CliRunner

from tests.workflow.figures.simulated_results import make_dataset_table, make_results, make_run
from workflow.tables import best_settings, tsv


def make_sweep_run(resolution, seed=0, **columns):
    params = resolution and {"resolution": resolution}
    return make_run("atlas", "atlas.20", "leiden", params, seed=seed, **columns)


def compare_settings(*rows):
    runs = make_results(*rows).runs
    (row,) = best_settings.compare_default_and_best(runs, "atlas", "type_f1").to_dict("records")
    return row


def test_comparison_uses_only_shared_seeds():
    rows = [make_sweep_run(None, seed, type_f1=f1) for seed, f1 in enumerate([0.2, 0.4, 1.0])]
    rows += [make_sweep_run(5, seed, type_f1=0.5, ari=0.1, seconds=7) for seed in (0, 1)]
    row = compare_settings(*rows)
    assert (row["seed_count"], row["default_type_f1"]) == (2, pytest.approx(0.3))
    assert (row["best_setting"], row["best_ari"], row["best_seconds"]) == ("resolution 5", 0.1, 7)


def test_default_wins_tie_and_time_is_median():
    times = enumerate([1, 2, 30])
    row = compare_settings(
        *(make_sweep_run(r, seed, seconds=s) for seed, s in times for r in (5, None))
    )
    assert (row["best_setting"], row["best_seconds"]) == ("default", 2)


def test_setting_with_failed_seed_is_not_best():
    rows = [make_sweep_run(None, seed) for seed in (0, 1)]
    rows += [make_sweep_run(5, type_f1=0.9), make_sweep_run(5, 1, status="timeout")]
    assert (compare_settings(*rows)["best_setting"], compare_settings(*rows)["setting_count"]) == (
        "default",
        1,
    )
    runs = make_results(*rows).runs
    _, best_runs = best_settings.select_default_and_best_runs(runs, "atlas", "type_f1")
    assert list(best_runs["status"]) == ["timeout"]


@pytest.mark.parametrize("resolutions", [[], [None, 5]])
def test_command_writes_table(resolutions, tmp_path):
    runs = make_results(
        *(make_sweep_run(r, types_found=0.8 if r else 0.3) for r in resolutions)
    ).runs
    tsv.write(runs[list(make_run())], tmp_path / "tables/runs.tsv")
    tsv.write(make_dataset_table(), tmp_path / "tables/datasets.tsv")
    CliRunner().invoke(best_settings.main, [str(tmp_path)], catch_exceptions=False)
    table = tsv.read(tmp_path / "tables/best_settings.tsv")
    expected = [["types_found", 0.3, 0.8]] if resolutions else []
    assert table[["score", "default_score", "best_score"]].to_numpy().tolist() == expected
