from dataclasses import asdict

import numpy as np
import pytest

from simulations import Effects, estimate_profiles, simulate_cohort
from simulations.gene_programs import GENE_PROGRAMS
from simulations.profiles import TypeProfiles

PROFILES = TypeProfiles(
    np.random.default_rng(0).dirichlet(np.full(300, 3), 4),
    np.array([400, 200, 100, 100]),
    np.array([f"GENE{index}" for index in range(300)]),
)


def simulate_scenario(*names, profiles=PROFILES, **options):
    return simulate_cohort(profiles, Effects().select(*names), **{"n_cells": 1_600} | options)


def compute_fractions(cohort, *programs):
    genes = np.isin(cohort.gene_names, [gene for name in programs for gene in GENE_PROGRAMS[name]])
    return cohort.counts[:, genes].sum(axis=1).A1 / cohort.counts.sum(axis=1).A1


def compute_log_profile(cohort, mask):
    totals = cohort.counts[mask, :300].sum(axis=0).A1 + 1
    return np.log(totals / totals.sum())


def test_counts_follow_profiles_without_effects():
    cohort = simulate_scenario()
    assert np.bincount(cohort.samples).tolist() == [200] * 8 and not cohort.conditions.any()
    assert np.median(cohort.counts.sum(axis=1).A1) == pytest.approx(2_500, rel=0.05)
    for label, expected in enumerate(PROFILES.proportions):
        actual = compute_log_profile(cohort, cohort.labels == label)
        assert np.std(actual - np.log(expected)) < 0.05
    assert not compute_fractions(cohort, *GENE_PROGRAMS.keys() - {"mitochondrial"}).any()


def test_seed_determines_counts():
    first, second, other = (
        simulate_cohort(PROFILES, Effects(), n_cells=200, seed=seed) for seed in (1, 1, 2)
    )
    assert (first.counts != second.counts).nnz == 0 < (first.counts != other.counts).nnz


@pytest.mark.parametrize("name", asdict(Effects()))
def test_each_effect_changes_counts(name):
    assert (
        simulate_scenario(name, n_cells=200).counts != simulate_scenario(n_cells=200).counts
    ).nnz


@pytest.mark.parametrize(("name", "correlation"), [("sample", 1), ("sample_by_type", 0)])
def test_sample_effects_have_requested_sd(name, correlation):
    cohort = simulate_scenario(name, n_samples=2)
    changes = [
        np.subtract(*(compute_log_profile(cohort, in_type & (cohort.samples == s)) for s in (0, 1)))
        for in_type in (cohort.labels == 0, cohort.labels == 1)
    ]
    assert np.std(changes) / 2**0.5 == pytest.approx(getattr(Effects(), name), rel=0.15)
    assert np.corrcoef(changes)[0, 1] == pytest.approx(correlation, abs=0.15)


def test_depth_varies_between_samples():
    totals = simulate_scenario("depth", n_samples=80).counts.sum(axis=1).A1.reshape(80, -1)
    assert np.log(totals).mean(axis=1).std() == pytest.approx(0.5, abs=0.1)


def test_each_sample_has_one_sex():
    cohort = simulate_scenario("sex")
    female, male = (
        set(cohort.samples[compute_fractions(cohort, s) > 0]) for s in ("female", "male")
    )
    assert len(female) == len(male) == 4 and not female & male


def test_ambient_rna_mixes_types_and_adds_hemoglobin():
    profiles = PROFILES._replace(proportions=np.eye(4).repeat(75, axis=1) / 75)
    cohort = simulate_scenario("ambient", profiles=profiles)
    counts = cohort.counts[cohort.labels == 0]
    assert 0.02 < counts[:, 75:300].sum() / counts.sum() < 0.08
    assert compute_fractions(cohort, "hemoglobin").mean() > 0.002


def test_programs_are_active_in_requested_fraction():
    cohort = simulate_scenario("cell_cycle", "stress", n_samples=40)
    assert (compute_fractions(cohort, "stress") > 0).mean() == pytest.approx(0.2, abs=0.05)
    is_cycling = compute_fractions(cohort, "s_phase", "mitosis") > 0
    fractions = sorted(is_cycling[cohort.labels == label].mean() for label in range(4))
    assert fractions == pytest.approx([0, 0, 0.25, 0.25], abs=0.06)


def test_clones_expand_within_one_type():
    cohort = simulate_scenario("clones", n_samples=1)
    has_receptor = compute_fractions(cohort, "receptor_beta") > 0
    assert len(set(cohort.labels[has_receptor])) == 1
    genes = np.isin(cohort.gene_names, GENE_PROGRAMS["receptor_beta"])
    cell_counts = np.sort(cohort.counts[:, genes].getnnz(axis=0))
    assert cell_counts.sum() == has_receptor.sum()
    assert cell_counts[-2:].sum() / cell_counts.sum() == pytest.approx(0.4 + 0.6 / 8, abs=0.07)


@pytest.mark.parametrize(("name", "depth_ratio"), [("doublets", 2), ("dying", 0.4)])
def test_damaged_droplets_have_no_type(name, depth_ratio):
    cohort = simulate_scenario(name)
    totals, is_damaged = cohort.counts.sum(axis=1).A1, cohort.labels < 0
    assert is_damaged.mean() == pytest.approx(0.06, abs=0.02)
    ratio = totals[is_damaged].mean() / totals[~is_damaged].mean()
    assert ratio == pytest.approx(depth_ratio, rel=0.12)


def test_mitochondrial_fractions_by_label():
    cohort = simulate_scenario("mitochondrial_type", "dying")
    fractions = compute_fractions(cohort, "mitochondrial")
    dying, *healthy = (fractions[cohort.labels == label].mean() for label in range(-1, 4))
    assert [*sorted(healthy), dying] == pytest.approx([0.04, 0.04, 0.04, 0.25, 0.45], rel=0.12)


def test_private_type_occurs_in_quarter_of_samples():
    cohort = simulate_scenario("private_type")
    samples = cohort.samples[cohort.labels == cohort.private_type]
    assert len(set(samples)) == 2 and len(samples) == pytest.approx(40, abs=15)
    assert simulate_scenario(n_cells=100).private_type is None


def test_condition_induces_few_genes():
    cohort = simulate_scenario("condition")
    treated, control = (
        compute_log_profile(cohort, (cohort.labels == 0) & (cohort.conditions == c)) for c in (1, 0)
    )
    assert 4 <= (treated - control > 0.3).sum() <= 9


def test_one_type_supports_all_effects():
    cohort = simulate_cohort(PROFILES.select_largest_type(), Effects(), n_cells=200)
    assert set(cohort.labels) == {-1, 0} and cohort.private_type is None


def test_shrinkage_removes_sampling_error_and_retains_markers():
    rng, labels = np.random.default_rng(0), np.repeat([0, 1, 2, 3, 4, -1], [25] * 4 + [5, 30])
    counts = rng.poisson(1, (len(labels), 500))
    counts[labels == 0, 0] += 20
    profiles = estimate_profiles(counts, labels, map(str, range(500)))
    assert profiles.cell_counts.tolist() == [25] * 4
    assert profiles.proportions[0, 0] > 15 * profiles.proportions[1, 0]
    standard_error = 1 / 500 / 25**0.5
    assert profiles.proportions[:, 1:].var(axis=0, ddof=1).mean() < 0.3 * standard_error**2


def test_profiles_retain_most_expressed_unique_genes():
    profiles = estimate_profiles(np.tile([1, 6, 9, 2], (20, 1)), np.zeros(20, int), "aBbc", 2)
    assert profiles.gene_names.tolist() == ["B", "C"]
    assert profiles.proportions[0] == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Effects(doublets=1), "doublets must be at least 0 and below 1; got 1"),
        (lambda: Effects(sample=np.nan), "sample must be"),
        (lambda: Effects().select("batch"), "got 'batch'"),
        (lambda: simulate_scenario(n_cells=4), "n_samples must be from 1 to n_cells=4; got 8"),
        (lambda: simulate_scenario(seed=-1), "seed must be"),
        (lambda: estimate_profiles(np.ones((5, 1)), np.zeros(5, int), "a"), "no type has"),
        (lambda: estimate_profiles(-np.ones((5, 1)), np.zeros(5, int), "a"), "non-negative"),
        (lambda: estimate_profiles(np.ones((5, 2)), np.zeros(5, int), "a"), r"expected \(5, 1\)"),
    ],
)
def test_rejects_invalid_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
