import os
import shutil
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import secuer.io
from secuer._streaming import block_cache, blocks
from secuer.io import CellMatrix, InputError
from secuer.preprocessing import Recipe, _pca, normalize_all_cells, preprocess

PCA_ONLY = Recipe(
    min_genes=None, min_cells=None, normalize=False, log=False, select=False, scale=False
)


def simulate_counts(n_cells=400, n_genes=3000, seed=0):
    rng = np.random.default_rng(seed)
    profiles = rng.lognormal(-2.5, 1.5, n_genes) * rng.lognormal(0, 0.8, (5, n_genes))
    depths = rng.lognormal(0, 0.3, (n_cells, 1))
    return rng.poisson(profiles[rng.integers(5, size=n_cells)] * depths).astype(np.float32)


def preprocess_array(values, recipe=None, names=None, **options):
    matrix = CellMatrix.from_array(values, gene_names=names)
    return preprocess(matrix, recipe or Recipe(), **options)


def build_blocked_matrix(values, block_rows):
    """Return a matrix with blocks of `block_rows` rows, and a list with one item per read."""
    rows, reads = sparse.csr_matrix(values), []

    def source(n_jobs):
        reads.append(1)
        return (rows[start : start + block_rows] for start in range(0, len(values), block_rows))

    return replace(CellMatrix.from_array(values), _source=source), reads


def run_scanpy(values, recipe):
    import anndata
    import scanpy

    cells = anndata.AnnData(sparse.csr_matrix(values, dtype=np.float32))
    scanpy.pp.filter_cells(cells, min_genes=recipe.min_genes)
    scanpy.pp.filter_genes(cells, min_cells=recipe.min_cells)
    cells.X = cells.X.toarray()
    scanpy.pp.normalize_total(cells, target_sum=recipe.target_sum)
    scanpy.pp.log1p(cells)
    scanpy.pp.highly_variable_genes(
        cells, flavor=recipe.flavor, n_top_genes=recipe.n_top_genes, subset=True
    )
    scanpy.pp.scale(cells, max_value=10)
    scanpy.pp.pca(cells, n_comps=recipe.n_components, svd_solver="arpack")
    return cells


def assert_matches_scanpy(values, recipe):
    actual, reference = preprocess_array(values, recipe), run_scanpy(values, recipe)
    assert (
        np.flatnonzero(actual.selected_genes).tolist() == reference.var_names.astype(int).tolist()
    )
    variance = reference.uns["pca"]["variance"]
    np.testing.assert_allclose(actual.variance, variance, rtol=1e-3)
    gaps = -np.diff(variance) / variance[1:]
    separated_axes = np.flatnonzero(np.minimum(np.r_[1, gaps[:-1]], gaps) > 1e-3)
    assert len(separated_axes) > 0.6 * recipe.n_components
    for axis in separated_axes:
        assert (
            abs(np.corrcoef(actual.embedding[:, axis], reference.obsm["X_pca"][:, axis])[0, 1])
            > 0.999
        )


@pytest.mark.parametrize(
    "recipe",
    [
        Recipe(),
        Recipe(target_sum=None, min_cells=1),
        Recipe(n_top_genes=500),
        Recipe(n_top_genes=500, flavor="cell_ranger"),
    ],
)
def test_agrees_with_scanpy(recipe):
    assert_matches_scanpy(simulate_counts(), recipe)


@pytest.mark.parametrize("name", ["worm_neuron_cell.h5", "CITE_CBMC_counts_top2000.h5"])
def test_agrees_with_scanpy_on_real_counts(mirror, name):
    with h5py.File(mirror / name) as file:
        values = file["X"].astype(np.float32)[:]
    assert_matches_scanpy(values, Recipe(min_cells=1, target_sum=None))


@pytest.mark.parametrize(
    "limits",
    [
        {"MAX_GRAM_CELLS": 10_000},
        {"MAX_GRAM_CELLS": 0, "MIN_DENSITY_FOR_BLAS": 0},
        {"MAX_GRAM_CELLS": 0, "MIN_DENSITY_FOR_BLAS": 1},
        {"MAX_GRAM_CELLS": 0, "MAX_DIRECT_SOLVER_SIZE": 0, "SPARSE_ENTRY_COST": 0},
        {"MAX_GRAM_CELLS": 0, "MAX_DIRECT_SOLVER_SIZE": 0, "SPARSE_ENTRY_COST": 1e9},
    ],
    ids=["gram", "dense", "sparse", "lanczos", "lanczos-on-covariance"],
)
def test_every_solver_matches_dense_svd(limits, monkeypatch):
    for name, limit in limits.items():
        monkeypatch.setattr(_pca, name, limit)
    monkeypatch.setattr(blocks, "MERGED_ENTRIES", 1000)
    values = simulate_counts(150, 300)
    values[:, 0] = 50 * (np.arange(150) > 0)  # Its one zero is clipped from below.
    recipe = replace(PCA_ONLY, scale=True, max_value=3, n_components=6)
    result = preprocess(build_blocked_matrix(values, 17)[0], recipe)

    deviation = values.std(axis=0, ddof=1, dtype=np.float64)
    scaled = np.clip((values - values.mean(axis=0)) / np.where(deviation, deviation, 1), -3, 3)
    left, singular, _ = np.linalg.svd(scaled - scaled.mean(axis=0), full_matrices=False)
    np.testing.assert_allclose(abs(result.embedding), abs(left * singular)[:, :6], atol=2e-3)
    np.testing.assert_allclose(result.variance, singular[:6] ** 2 / 149, rtol=1e-4)


@pytest.mark.parametrize("max_value", [255, 256, 65_535, 65_536, 300.5])
def test_threads_and_spilling_do_not_change_the_result(max_value, monkeypatch):
    values = simulate_counts(300, 200)
    values[5, 5] = max_value
    monkeypatch.setattr(blocks, "MERGED_ENTRIES", 1000)
    matrix, reads = build_blocked_matrix(values, 23)
    expected = preprocess(matrix, n_jobs=1).embedding
    np.testing.assert_allclose(
        abs(preprocess_array(values / 3, Recipe(values="counts")).embedding[:, :3]),
        abs(expected[:, :3]),
        atol=1e-3,
    )

    monkeypatch.setattr(block_cache, "MAX_MEMORY_BYTES", 5000)
    reads.clear()
    assert np.array_equal(preprocess(matrix, n_jobs=3).embedding, expected)
    assert len(reads) == 1

    monkeypatch.setattr(shutil, "disk_usage", lambda directory: SimpleNamespace(free=0))
    assert np.array_equal(preprocess(matrix, n_jobs=2).embedding, expected)
    assert len(reads) > 2


@pytest.mark.slow
def test_memory_does_not_grow_with_the_matrix(monkeypatch):
    monkeypatch.setattr(block_cache, "MAX_MEMORY_BYTES", 0)
    monkeypatch.setattr(blocks, "MERGED_ENTRIES", 1000)
    block = sparse.csr_matrix(simulate_counts(200, 300) + 1)
    shape = sparse.csr_matrix((200 * 200, 300), dtype=np.float32)
    matrix = replace(CellMatrix.from_array(shape), _source=lambda n_jobs: iter([block] * 200))
    preprocess_array(block)
    tracemalloc.start()
    preprocess(matrix, Recipe(n_components=5), n_jobs=1)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 200 * (block.data.nbytes + block.indices.nbytes) / 8


@pytest.mark.slow
def test_loadings_are_independent_of_blas_threads_in_new_process():
    # The first fit limits the threads before SciPy has loaded its own BLAS.
    code = """
import numpy as np, secuer
rng = np.random.default_rng(0)
secuer.SecuerPlus().fit(rng.normal(size=(50, 3)))
from secuer.preprocessing import Recipe, preprocess
result = preprocess(rng.poisson(1, (1000, 800)), Recipe(select=False, n_components=5))
print(result.transform.loadings.tolist())
"""
    outputs = {
        subprocess.check_output(
            [sys.executable, "-c", code], env=os.environ | {"OPENBLAS_NUM_THREADS": count}
        )
        for count in "12"
    }
    assert len(outputs) == 1


def test_result_is_independent_of_index_order():
    values = simulate_counts(300, 200)
    descending = sparse.csr_matrix(values[:, ::-1])
    descending = sparse.csr_matrix((descending.data, 199 - descending.indices, descending.indptr))
    matrix = replace(CellMatrix.from_array(values), _source=lambda n_jobs: iter([descending]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_pca, "MIN_DENSITY_FOR_BLAS", 1)
        np.testing.assert_allclose(
            preprocess(matrix).embedding, preprocess_array(values).embedding, atol=1e-4
        )


def test_infers_value_type_and_logs_once():
    values = simulate_counts()
    values = values[:, (values > 0).sum(axis=0) >= 3]
    fractions = values / values.sum(axis=1, keepdims=True)
    expected = preprocess_array(values)
    assert expected.values == "counts"
    for value_type, variant in [
        ("normalized", values * np.linspace(3.3, 7.7, len(values))[:, None]),
        ("normalized", fractions),
        ("logged", np.log1p(1e4 * fractions)),
    ]:
        result = preprocess_array(variant)
        assert result.values == value_type
        assert ("Took log(1 + x)." in result.notes) == (value_type != "logged")
        assert np.array_equal(result.selected_genes, expected.selected_genes)
        np.testing.assert_allclose(result.embedding[:, :4], expected.embedding[:, :4], atol=1e-3)


def test_scaled_values_skip_normalization():
    values = np.random.default_rng(0).standard_normal((100, 20))
    with pytest.warns(UserWarning, match="ignored min_counts=500"):
        result = preprocess_array(values, Recipe(min_counts=500))
    assert result.values == "scaled"
    assert result.kept_cells.all()
    assert "ignored min_counts=500" in " ".join(result.notes)
    np.testing.assert_allclose(result.variance.sum(), values.var(axis=0, ddof=1).sum(), rtol=1e-4)
    with pytest.raises(InputError, match="negative values"):
        preprocess_array(values, Recipe(values="counts"))


def test_drops_and_reports_empty_cells_and_genes():
    values = np.c_[simulate_counts(60, 30) + (np.arange(60) % 2)[:, None] + 1, np.zeros((60, 30))]
    values[:4] = 0
    result = preprocess_array(values)
    assert result.embedding.shape == (56, 30)
    assert np.isfinite(result.embedding).all()
    assert "dropped 4 cells and 30 genes" in " ".join(result.notes)
    assert "the maximum for 56 cells × 30 genes" in result.notes[-1]


def test_filter_masks_match_numpy_reference():
    values = simulate_counts(200, 400)
    values[:, 0] = np.arange(200) % 15
    names = ["mt-Co1", "MTOR", "ERCC-1", *map(str, range(397))]
    recipe = Recipe(
        min_counts=90,
        max_counts=200,
        min_genes=55,
        max_genes=95,
        max_mito_fraction=0.08,
        min_gene_counts=4,
        max_gene_counts=300,
        min_cells=2,
        max_cells=70,
    )
    totals, detected = values.sum(axis=1), (values > 0).sum(axis=1)
    cells = (totals >= 90) & (totals <= 200) & (detected >= 55) & (detected <= 95)
    cells &= values[:, 0] < 0.08 * totals.astype(float)
    totals, detected = values[cells].sum(axis=0), (values[cells] > 0).sum(axis=0)
    genes = (totals >= 4) & (totals <= 300) & (detected >= 2) & (detected <= 70)
    result = preprocess_array(values, recipe, names)
    assert 20 < cells.sum() < 180
    assert np.array_equal(result.kept_cells, cells)
    assert np.array_equal(result.kept_genes, genes)
    selected = preprocess_array(
        values, replace(PCA_ONLY, spike_in_prefix="ERCC-"), names
    ).selected_genes
    assert np.flatnonzero(~selected).tolist() == [2]


def test_normalizes_by_totals_of_kept_genes():
    values = simulate_counts(80, 200)
    values[7] = 0
    matrix, _ = build_blocked_matrix(values, 7)
    result = preprocess(matrix)
    kept = values[result.kept_cells]
    expected = np.log1p(1e4 * kept / kept[:, result.kept_genes].sum(axis=1, keepdims=True))
    normalize = partial(result.normalization.apply, columns=np.arange(200, dtype=np.int32))
    normalized = [normalize(block).to_csr(200) for block in result.iter_blocks(matrix, None)]
    actual = sparse.vstack(normalized).toarray()
    np.testing.assert_allclose(actual, expected, rtol=1e-5)


def test_normalize_all_cells_ignores_limits():
    values = simulate_counts(80, 200)
    values[7] = 0
    recipe, passes = Recipe(min_genes=1000, min_cells=50), blocks.PassRunner(1, False)
    normalization, _ = normalize_all_cells(CellMatrix.from_array(values), recipe, passes)
    totals = values.sum(axis=1)
    assert normalization.kept_cells.all()
    np.testing.assert_allclose(normalization.factors * totals, 1e4 * (totals > 0))


@given(st.integers(2, 12), st.integers(2, 12), st.integers(0, 1000), st.booleans())
def test_tiny_matrix_gives_finite_components_or_input_error(n_cells, n_genes, seed, has_duplicates):
    rng = np.random.default_rng(seed)
    values = rng.poisson(0.7, (n_cells, n_genes))
    values = values[np.arange(n_cells) % 2] if has_duplicates else values
    try:
        result = preprocess_array(values, Recipe(min_cells=1))
    except InputError as error:
        assert "Too little survives" in str(error) or "No gene varies" in str(error)
    else:
        assert len(result.embedding) == result.kept_cells.sum()
        assert np.isfinite(result.embedding).all()


def test_rejects_identical_cells():
    with pytest.raises(InputError, match="No gene varies"):
        preprocess_array(np.tile(np.arange(1, 80), (30, 1)))


def test_rejects_nearly_empty_10x_file(formats):
    with pytest.raises(InputError, match="Too little survives the filter"):
        preprocess(secuer.io.read(formats / "10x_v2/filtered_gene_bc_matrices_h5.h5"))


@pytest.mark.parametrize(
    "setting",
    [
        {"n_components": 0},
        {"n_components": 2.5},
        {"flavor": "seurat_v3"},
        {"min_genes": "200"},
        {"min_cells": 5, "max_cells": 4},
        {"target_sum": 0},
        {"max_mito_fraction": 5},
        {"log": "no"},
    ],
)
def test_error_names_invalid_recipe_field(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        Recipe(**setting)


@pytest.mark.parametrize("n_distinct_cells", [3, 2000])
def test_refined_axes_match_exact_axes(monkeypatch, n_distinct_cells):
    monkeypatch.setattr(_pca, "MAX_EXACT_CELLS", 1000)
    monkeypatch.setattr(_pca, "SAMPLE_CELLS", 200)
    values = simulate_counts(2000, 700)[np.arange(2000) % n_distinct_cells]
    values[:4, :40] += 20  # A rare group that the sample may miss.
    recipe = replace(PCA_ONLY, log=True, n_components=8)
    exact, refined = (
        preprocess_array(values, replace(recipe, adapt=False)),
        preprocess_array(values, recipe, n_jobs=1),
    )
    np.testing.assert_allclose(refined.variance[:3], exact.variance[:3], rtol=0.01)
    for axis in range(min(n_distinct_cells, 5)):
        assert abs(np.corrcoef(exact.embedding[:, axis], refined.embedding[:, axis])[0, 1]) > 0.99
    assert np.array_equal(preprocess_array(values, recipe, n_jobs=3).embedding, refined.embedding)
