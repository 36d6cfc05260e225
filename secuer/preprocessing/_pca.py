"""Principal component analysis of a sparse matrix that is read in blocks.

Centering is implicit: with column means m, the centered matrix is S − 1mᵀ. The scatter matrix is
the covariance times n − 1. The private solvers return its eigenvalues and eigenvectors.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dsymv  # Loads the BLAS of SciPy before its threads are limited.

from secuer._cluster.labels import build_indicator_matrix
from secuer._kernels import components, expression
from secuer._streaming.blocks import Block, PassRunner, merge_small_blocks

MAX_DIRECT_SOLVER_SIZE = 600
# The cost of a sparse entry in a Lanczos step, relative to an entry of the dense covariance.
SPARSE_ENTRY_COST = 8
MAX_GRAM_CELLS = 600
MAX_COVARIANCE_GENES = 6000
# A sparse product does density² of a dense product's operations, but each is slower than in BLAS.
MIN_DENSITY_FOR_BLAS = 0.12
TILE_ENTRIES = 2**22
MAX_EXACT_CELLS = 30_000
SAMPLE_CELLS = 10_000
OVERSAMPLING = 12
N_SAMPLE_STEPS = 3
N_REFINEMENT_STEPS = 2


def compute_loadings(
    blocks: Iterable[Block],
    n_cells: int,
    mean: np.ndarray,
    density: float,
    n_components: int,
    passes: PassRunner,
    exact: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the loadings (genes × components) and the variance of each component."""
    is_large = _prefers_lanczos(len(mean), 2 * (n_components + OVERSAMPLING))
    if n_cells > MAX_EXACT_CELLS and is_large and not exact:
        eigenvalues, axes = _solve_by_refinement(blocks, n_cells, mean, n_components, passes)
    else:
        eigenvalues, axes = _solve_exactly(blocks, n_cells, mean, density, n_components, passes)
    # Sign convention of scikit-learn: the loading with the largest magnitude is positive.
    axes = axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(n_components)])
    return np.ascontiguousarray(axes), np.maximum(eigenvalues, 0) / (n_cells - 1)


def approximate_loadings(
    block: Block, n_genes: int, groups: np.ndarray, n_components: int
) -> np.ndarray:
    """Return the leading axes of the variation within `groups`, for a few thousand cells.

    `groups` numbers each row's group consecutively. Axes above the noise are nearly exact.
    """
    sizes, n_vectors = np.bincount(groups), n_components + OVERSAMPLING
    indicators = build_indicator_matrix(groups, np.float32)

    def center_groups(rows: np.ndarray) -> np.ndarray:
        return rows - (indicators @ rows / sizes[:, None]).astype(rows.dtype)[groups]

    def apply_scatter(axes: np.ndarray) -> np.ndarray:
        scores = center_groups(components.project(*block.arrays, axes.astype("f4")))
        return components.project_back(*block.arrays, scores, n_genes)

    if min(block.n_rows - len(sizes), n_genes) > 2 * N_SAMPLE_STEPS * n_vectors:
        random_axes = np.random.default_rng(0).standard_normal((n_genes, n_vectors))
        axes = _run_block_lanczos(apply_scatter, np.linalg.qr(random_axes)[0], N_SAMPLE_STEPS)[1]
        return axes[:, :n_components]
    centered = center_groups(block.to_csr(n_genes).toarray().astype(np.float64))
    if n_genes < block.n_rows:
        return _find_top_eigenpairs(centered.T @ centered, n_components)[1]
    eigenvalues, cell_vectors = _find_top_eigenpairs(centered @ centered.T, n_components)
    return _normalize_axes(centered.T @ cell_vectors, eigenvalues)


def _solve_by_refinement(
    blocks: Iterable[Block], n_cells: int, mean: np.ndarray, n_components: int, passes: PassRunner
) -> tuple[np.ndarray, np.ndarray]:
    """Solve on a sample, then refine on all cells, which recovers the axes of rare cell types."""
    rng, sample_mask = np.random.default_rng(0), np.zeros(n_cells, bool)
    sample_mask[rng.choice(n_cells, SAMPLE_CELLS, replace=False)] = True
    columns, ones = np.arange(len(mean)), np.ones(n_cells)
    sample_arrays = (
        expression.extract_submatrix(
            *block.arrays, sample_mask[block.rows], ones[block.rows], columns
        )
        for block in blocks
    )
    sample = list(merge_small_blocks(Block(0, *arrays) for arrays in sample_arrays))
    initial_axes = np.linalg.qr(rng.standard_normal((len(mean), n_components + OVERSAMPLING)))[0]
    apply_scatter = partial(_apply_scatter, mean=mean, passes=passes)
    initial_axes = _run_block_lanczos(partial(apply_scatter, sample), initial_axes, N_SAMPLE_STEPS)[
        1
    ]
    eigenvalues, axes = _run_block_lanczos(
        partial(apply_scatter, blocks, n_cells=n_cells), initial_axes, N_REFINEMENT_STEPS
    )
    return eigenvalues[:n_components], axes[:, :n_components]


def _apply_scatter(
    blocks: Iterable[Block],
    axes: np.ndarray,
    mean: np.ndarray,
    passes: PassRunner,
    n_cells: int | None = None,
) -> np.ndarray:
    """Multiply the scatter matrix by `axes` in one pass, with a progress bar given `n_cells`."""
    float_axes, offsets = axes.astype("f4"), (mean @ axes).astype("f4")

    def multiply_block(block: Block) -> np.ndarray:
        scores = components.project(*block.arrays, float_axes) - offsets
        sums = components.project_back(*block.arrays, scores, len(mean))
        return np.vstack([sums, scores.sum(axis=0)])

    sums = np.zeros((len(mean) + 1, axes.shape[1]))
    title = "Components" if n_cells else None
    for block_sums in passes.map(multiply_block, blocks, title, n_cells):
        sums += block_sums
    return sums[:-1] - np.outer(mean, sums[-1])


def _run_block_lanczos(
    apply_scatter: Callable[[np.ndarray], np.ndarray], initial_axes: np.ndarray, n_steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return one eigenpair per orthonormal column of `initial_axes`, from `n_steps` products."""
    basis, axes = np.empty((len(initial_axes), 0)), initial_axes
    images: list[np.ndarray] = []
    for step in range(n_steps):
        if step:
            axes = images[-1]
            for _ in range(2):  # Orthogonalize twice, for numerical stability.
                axes = np.linalg.qr(axes - basis @ (basis.T @ axes))[0]
        basis = np.hstack([basis, axes])
        images.append(apply_scatter(axes).astype(np.float64))
    # The Nyström approximation, images (basisᵀ images)⁻¹ imagesᵀ, adds one power iteration without
    # another pass.
    stacked = np.hstack(images)
    eigenvalues, eigenvectors = np.linalg.eigh(basis.T @ stacked)
    scatter_factor = stacked @ (
        eigenvectors / np.sqrt(np.maximum(eigenvalues, 1e-6 * eigenvalues[-1]))
    )
    eigenvalues, eigenvectors = _find_top_eigenpairs(
        scatter_factor.T @ scatter_factor, initial_axes.shape[1]
    )
    return eigenvalues, np.linalg.qr(scatter_factor @ eigenvectors)[0]


def _solve_exactly(
    blocks: Iterable[Block],
    n_cells: int,
    mean: np.ndarray,
    density: float,
    n_components: int,
    passes: PassRunner,
) -> tuple[np.ndarray, np.ndarray]:
    n_genes = len(mean)
    # A Lanczos step reads either the sparse matrix twice or half of the dense covariance once.
    too_wide = n_genes > MAX_COVARIANCE_GENES or n_genes > SPARSE_ENTRY_COST * n_cells * density
    if n_cells <= min(n_genes, MAX_GRAM_CELLS):
        return _solve_by_gram_matrix(blocks, mean, n_components)
    if too_wide and _prefers_lanczos(min(n_cells, n_genes), n_components):
        return _solve_matrix_free(blocks, mean, n_components)
    compute_scatter = (
        _compute_dense_scatter if density > MIN_DENSITY_FOR_BLAS else _compute_sparse_scatter
    )
    return _find_top_eigenpairs(compute_scatter(blocks, n_cells, mean, passes), n_components)


def _prefers_lanczos(size: int, n_eigenpairs: int) -> bool:
    return size > max(MAX_DIRECT_SOLVER_SIZE, 3 * n_eigenpairs)


def _find_top_eigenpairs(
    upper_triangle: np.ndarray, n_eigenpairs: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest eigenpairs of a symmetric matrix, given its `upper_triangle`."""
    size = len(upper_triangle)
    if not _prefers_lanczos(size, n_eigenpairs):
        eigenvalues, eigenvectors = np.linalg.eigh(upper_triangle, UPLO="U")
        return eigenvalues[::-1][:n_eigenpairs], eigenvectors[:, ::-1][:, :n_eigenpairs]

    # The transpose is Fortran-contiguous, so BLAS needs no copy.
    return _run_lanczos(
        lambda vector: dsymv(1.0, upper_triangle.T, vector, lower=True), size, n_eigenpairs
    )


def _run_lanczos(
    multiply: Callable[[np.ndarray], np.ndarray], size: int, n_eigenpairs: int
) -> tuple[np.ndarray, np.ndarray]:
    from scipy.sparse.linalg import LinearOperator, eigsh

    operator = LinearOperator((size, size), multiply, dtype=np.float64)
    initial_vector = np.random.default_rng(0).standard_normal(size)
    eigenvalues, eigenvectors = eigsh(operator, n_eigenpairs, v0=initial_vector, tol=1e-6)
    return eigenvalues[::-1], eigenvectors[:, ::-1]


def _compute_sparse_scatter(
    blocks: Iterable[Block], n_cells: int, mean: np.ndarray, passes: PassRunner
) -> np.ndarray:
    scatter = np.outer(-n_cells * mean, mean)

    def add_block(block: Block, thread_index: int) -> None:
        components.add_cross_products(*block.arrays, scatter, thread_index, passes.n_threads)

    passes.broadcast_blocks(add_block, passes.track_progress(blocks, "Covariance", n_cells))
    return scatter


def _compute_dense_scatter(
    blocks: Iterable[Block], n_cells: int, mean: np.ndarray, passes: PassRunner
) -> np.ndarray:
    """Sum the scatter of centered float32 tiles in float64, which limits the rounding error."""
    n_genes = len(mean)
    tile_rows = max(TILE_ENTRIES // n_genes, 1024)

    def compute_block_scatter(block: Block) -> np.ndarray:
        rows, products = block.to_csr(n_genes), np.zeros((n_genes, n_genes), np.float32)
        for start in range(0, block.n_rows, tile_rows):
            tile = rows[start : start + tile_rows].toarray()
            tile -= mean.astype(np.float32)
            products += tile.T @ tile
        return products

    scatter = np.zeros((n_genes, n_genes))
    for block_scatter in passes.map(compute_block_scatter, blocks, "Covariance", n_cells):
        scatter += block_scatter
    return scatter


def _solve_by_gram_matrix(
    blocks: Iterable[Block], mean: np.ndarray, n_components: int
) -> tuple[np.ndarray, np.ndarray]:
    """Solve through the cells × cells Gram matrix, for fewer cells than genes."""
    n_genes = len(mean)
    matrix = sparse.vstack([block.to_csr(n_genes) for block in blocks]).tocsc()
    n_cells = matrix.shape[0]
    gram = np.zeros((n_cells, n_cells))
    tile_columns = TILE_ENTRIES // n_cells
    for start in range(0, n_genes, tile_columns):
        tile = (
            matrix[:, start : start + tile_columns].toarray() - mean[start : start + tile_columns]
        )
        gram += tile @ tile.T
    eigenvalues, cell_vectors = _find_top_eigenpairs(gram, n_components)
    axes = matrix.T @ cell_vectors - np.outer(mean, cell_vectors.sum(axis=0))
    return eigenvalues, _normalize_axes(axes, eigenvalues)


def _normalize_axes(axes: np.ndarray, squared_norms: np.ndarray) -> np.ndarray:
    """Scale `axes` to unit length. Those beyond the rank are rounding error, and become zero."""
    is_within_rank = squared_norms > 1e-12 * squared_norms[0]
    norms = np.sqrt(np.where(is_within_rank, squared_norms, 1))
    return axes * np.where(is_within_rank, 1 / norms, 0)


def _solve_matrix_free(
    blocks: Iterable[Block], mean: np.ndarray, n_components: int
) -> tuple[np.ndarray, np.ndarray]:
    """Solve without forming the covariance, with one pass per Lanczos step."""
    n_genes = len(mean)

    def apply_scatter(vector: np.ndarray) -> np.ndarray:
        offset, result = mean @ vector, np.zeros(n_genes)
        for block in blocks:
            components.add_scatter_product(*block.arrays, vector, offset, result)
        return result

    return _run_lanczos(apply_scatter, n_genes, n_components)
