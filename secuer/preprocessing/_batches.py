"""Batch correction, fitted on a sample of the cells and applied to any others.

`_alignment` decides where the sampled cells go. The result is stored as a shift for each batch at
each of many small clusters, between which a cell interpolates by its cosine similarity to them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from secuer._cluster.kmeans import find_nearest_points
from secuer._cluster.labels import build_indicator_matrix
from secuer._kernels.labels import group_rows_by_label, rank_within_label
from secuer._storage.codecs import create_codec, stored_as
from secuer._storage.nodes import SchemaError
from secuer._storage.study_schema import BATCH_CORRECTION
from secuer._threads import ThreadPool, limit_blas_threads
from secuer.io import InputError
from secuer.preprocessing._alignment import align_batches, fit_centroids

MAX_FIT_CELLS = 50_000
BLOCK_ROW_COUNT = 2**14
MAX_CENTERS, CELLS_PER_CENTER = 100, 30
# The width of a cluster, in squared distance between unit vectors.
SIGMA = 0.1
# The ridge penalty on a new batch's shift in a cluster, as a fraction of its expected cells there.
RIDGE_FRACTION = 0.1
MAPPING_ITERATIONS = 3
# For `correct_batch_offsets`: the clusters, the iterations, and the ridge penalty in cells.
MAX_OFFSET_CENTERS, OFFSET_ITERATIONS, OFFSET_RIDGE = 10, 4, 5

# One batch's center before correction, cell count and shift, for each small cluster.
type BatchShifts = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class BatchCorrection:
    """The correction that `correct_batches` fitted, which can be applied to new cells.

    Attributes
    ----------
    batches
        The names of the batches, as text. With several factors, a batch is a combination of their
        values, such as "v2 / north", in the alphabetical order of the factors' names.
    centers, sizes
        The small clusters after correction (clusters × components), and their numbers of cells.
    batch_centers, batch_sizes, shifts
        For each batch and cluster, the center before correction, the number of cells, and the
        vector that is subtracted from them.

    Examples
    --------
    >>> import numpy as np
    >>> from secuer.preprocessing import BatchCorrection, correct_batches
    >>> cells = np.random.default_rng(0).normal(size=(200, 5))
    >>> _, correction = correct_batches(cells, ["a", "b"] * 100)
    >>> BatchCorrection.from_arrays(correction.to_arrays()).apply(cells[:7], ["a"] * 7).shape
    (7, 5)
    """

    batches: np.ndarray
    centers: np.ndarray
    sizes: np.ndarray
    batch_centers: np.ndarray
    batch_sizes: np.ndarray
    shifts: np.ndarray

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return every attribute as an array of numbers or text."""
        return BATCH_CORRECTION_CODEC.to_fields(self)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> BatchCorrection:
        """Restore a correction.

        Parameters
        ----------
        arrays : mapping
            The result of `to_arrays`. Inconsistent arrays raise `InputError`.
        """
        try:
            return BATCH_CORRECTION_CODEC.from_fields(BATCH_CORRECTION.validate(arrays, {}))
        except SchemaError as error:
            raise InputError(f"The saved batch correction is damaged: {error}") from None

    def apply(
        self, embedding: np.ndarray, batches: Any = None, *, n_jobs: int | None = None
    ) -> np.ndarray:
        """Return a corrected copy of `embedding`.

        Cells of a fitted batch get that batch's correction. Any other batch is mapped onto the
        fitted clusters, which stay fixed.

        Parameters
        ----------
        embedding : (n_cells, n_components)
            The uncorrected components.
        batches : optional
            Each cell's batch, as in `correct_batches`. By default all cells form one new batch.
        n_jobs : int, optional
            The number of threads. The default is all available cores.
        """
        corrected = np.array(embedding, np.float32)
        fitted_names = list(self.batches)
        if batches is None:
            fitted_names, batches = [], np.zeros(len(corrected), np.int8)
        names, codes = combine_batch_factors(parse_batch_factors(batches, len(corrected)))
        fitted_indices = pd.Index(fitted_names, dtype=str).get_indexer(names)
        if (fitted_indices >= 0).all() and (self.shifts == self.shifts[:, :1]).all():
            return corrected - self.shifts[fitted_indices, 0].astype(np.float32)[codes]

        def correct_block(parameters: BatchShifts, rows: np.ndarray) -> None:
            centers, sizes, shifts = parameters
            corrected[rows] -= _compute_memberships(corrected[rows], centers, sizes) @ shifts

        def correct_batch(task: tuple[int, np.ndarray]) -> None:
            batch, cells = task
            if batch >= 0:
                parameters = self.batch_centers[batch], self.batch_sizes[batch], self.shifts[batch]
            else:
                step = -(-len(cells) // MAX_FIT_CELLS)
                parameters = self._map_new_batch(corrected[cells[::step]])
            blocks = np.split(cells, range(BLOCK_ROW_COUNT, len(cells), BLOCK_ROW_COUNT))
            pool.map(partial(correct_block, parameters), blocks)

        with ThreadPool(n_jobs) as pool, limit_blas_threads():
            pool.map(correct_batch, zip(fitted_indices, group_rows_by_label(codes), strict=True))
        return corrected

    def _map_new_batch(self, cells: np.ndarray) -> BatchShifts:
        """Shift `cells` onto the fixed clusters, as Symphony (Kang et al., 2021) maps a query."""
        # A novel type would be shifted onto the nearest cluster from any distance, so the norms of
        # the shifts are capped relative to those of the fitted batches.
        fitted_norms = np.linalg.norm(self.shifts, axis=2)[self.batch_sizes >= 1]
        max_norm = 2 * np.quantile(fitted_norms, 0.9) if len(fitted_norms) else 0
        ridge = 1 + RIDGE_FRACTION * len(cells) * self.sizes / self.sizes.sum()
        corrected = cells
        for _ in range(MAPPING_ITERATIONS):
            memberships = _compute_memberships(corrected, self.centers, self.sizes)
            sizes = memberships.sum(axis=0)
            residuals = memberships.T @ cells - sizes[:, None] * self.centers
            shifts = residuals / (sizes + ridge)[:, None]
            capped_norms = np.minimum(np.linalg.norm(shifts, axis=1), max_norm)
            shifts = _normalize_rows(shifts) * capped_norms[:, None]
            corrected = cells - memberships @ shifts
        return _fit_batch_shifts(cells, corrected, memberships)


BATCH_CORRECTION_CODEC = create_codec(
    BatchCorrection(
        batches=stored_as("batches"),
        centers=stored_as("centers"),
        sizes=stored_as("sizes"),
        batch_centers=stored_as("batch_centers"),
        batch_sizes=stored_as("batch_sizes"),
        shifts=stored_as("shifts"),
    )
)


def correct_batches(
    embedding: np.ndarray, batches: Any, *, random_state: int = 0, n_jobs: int | None = None
) -> tuple[np.ndarray, BatchCorrection]:
    """Remove batch effects from an embedding, and keep the types that only some batches have.

    A batch that shares no structure with the others is not moved. Above 50,000 cells, the
    correction is fitted on a sample, and all cells are corrected in blocks.

    Parameters
    ----------
    embedding : (n_cells, n_components)
        The uncorrected components.
    batches : sequence, data frame or dict
        Each cell's batch. To correct for several factors at once, such as chemistry and site, pass
        a data frame or a dictionary with a column for each.
    random_state : int
        The seed of the sample and of k-means.
    n_jobs : int, optional
        The number of threads. The default is all available cores.

    Returns
    -------
    corrected : (n_cells, n_components)
    correction : BatchCorrection

    Examples
    --------
    >>> import numpy as np
    >>> from secuer.preprocessing import correct_batches
    >>> cells = np.random.default_rng(0).normal(size=(200, 5))
    >>> corrected, correction = correct_batches(cells, ["a", "b"] * 100)
    >>> corrected.shape, correction.batches.tolist()
    ((200, 5), ['a', 'b'])
    >>> factors = {"chemistry": ["v2", "v3"] * 100, "site": ["north"] * 100 + ["south"] * 100}
    >>> correct_batches(cells, factors)[1].batches.tolist()
    ['v2 / north', 'v2 / south', 'v3 / north', 'v3 / south']
    """
    embedding = np.asarray(embedding, np.float32)
    names, codes = combine_batch_factors(parse_batch_factors(batches, len(embedding)))
    if len(names) < 2:
        raise InputError(
            f"All cells are in one batch ({names[0]}), so there is nothing to correct."
        )
    if 2 * len(names) > len(embedding):
        raise InputError(
            f"{len(names):,} batches for {len(embedding):,} cells are too many to correct. "
            "Is this column a measurement or a name of each cell?"
        )
    rng = np.random.default_rng(random_state)
    sample = _sample_by_batch(codes, rng)
    cells, codes = embedding[sample], codes[sample]
    with ThreadPool(n_jobs) as pool, limit_blas_threads():
        corrected = align_batches(cells, codes, rng)
        center_count = int(np.clip(len(cells) // CELLS_PER_CENTER, 2, MAX_CENTERS))
        centroids, _ = fit_centroids(corrected, center_count, rng)
        memberships = _compute_memberships(corrected, *centroids).astype(np.float32)
        batch_fits = pool.map(
            lambda rows: _fit_batch_shifts(cells[rows], corrected[rows], memberships[rows]),
            group_rows_by_label(codes),
        )
        centers, sizes = _compute_centers(corrected, memberships)
    batch_centers, batch_sizes, shifts = map(np.stack, zip(*batch_fits, strict=True))
    correction = BatchCorrection(names, centers, sizes, batch_centers, batch_sizes, shifts)
    return correction.apply(embedding, batches, n_jobs=n_jobs), correction


def correct_batch_offsets(
    embedding: np.ndarray, batches: Any, seed: int
) -> tuple[np.ndarray, BatchCorrection]:
    """Remove one small offset per batch, alternating k-means with the batches' mean residuals.

    Unlike centering each batch, this does not mistake a batch's composition for an offset.
    """
    names, codes = combine_batch_factors(parse_batch_factors(batches, len(embedding)))
    rng, batch_sizes = np.random.default_rng(seed), np.bincount(codes)
    center_count = int(np.clip(len(embedding) // CELLS_PER_CENTER, 1, MAX_OFFSET_CENTERS))
    indicators = build_indicator_matrix(codes, np.float32)
    corrected = embedding
    for _ in range(OFFSET_ITERATIONS):
        (centers, sizes), _ = fit_centroids(corrected, center_count, rng)
        residuals = embedding - centers[find_nearest_points(corrected, centers)[0].ravel()]
        offsets = (indicators @ residuals / (batch_sizes[:, None] + OFFSET_RIDGE)).astype("f4")
        corrected = embedding - offsets[codes]
    shifts = offsets[:, None].repeat(len(centers), axis=1)
    expected_sizes = np.outer(batch_sizes, sizes / sizes.sum())
    return corrected, BatchCorrection(
        names, centers, sizes, centers + shifts, expected_sizes, shifts
    )


def parse_batch_factors(batches: Any, n_cells: int) -> list[pd.Categorical]:
    """Convert `batches` to one categorical per factor, sorted by the factors' names."""
    if isinstance(batches, pd.DataFrame | Mapping):
        columns = [column for _, column in sorted(batches.items(), key=lambda item: str(item[0]))]
    elif len(batches) and pd.api.types.is_list_like(next(iter(batches))):
        raise InputError(
            "Give several batch factors as a data frame or a dictionary, with a column for each."
        )
    else:
        columns = [batches]
    if not columns:
        raise InputError("No batch factor was given.")
    factors = [pd.Categorical(column).remove_unused_categories() for column in columns]
    for factor in factors:
        if len(factor) != n_cells:
            raise InputError(f"There are {len(factor):,} batch names for {n_cells:,} cells.")
        if missing_count := factor.isna().sum():
            raise InputError(
                f"{missing_count:,} cells have no batch. Give them one, or leave them out."
            )
    return factors


def combine_batch_factors(factors: list[pd.Categorical]) -> tuple[np.ndarray, np.ndarray]:
    """Return the names of the observed combinations of levels, and each cell's code."""
    names, codes = [str(name) for name in factors[0].categories], factors[0].codes
    for factor in factors[1:]:
        levels = factor.categories
        pairs = codes.astype(np.int64) * len(levels) + factor.codes
        pairs, codes = np.unique(pairs, return_inverse=True)
        names = [f"{names[pair // len(levels)]} / {levels[pair % len(levels)]}" for pair in pairs]
    return np.array(names, str), codes


def _sample_by_batch(codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Sample up to an equal number of cells from each batch, so that small batches are fitted."""
    if len(codes) <= MAX_FIT_CELLS:
        return np.arange(len(codes))
    shuffled = rng.permutation(len(codes))
    ranks = rank_within_label(codes[shuffled])
    sample_size = max(MAX_FIT_CELLS, codes.max() + 1)
    return np.sort(shuffled[np.argsort(ranks, kind="stable")[:sample_size]])


def _compute_centers(cells: np.ndarray, memberships: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sizes = memberships.sum(axis=0) + np.float32(1e-12)
    return memberships.T @ cells / sizes[:, None], sizes


def _fit_batch_shifts(
    cells: np.ndarray, corrected: np.ndarray, memberships: np.ndarray
) -> BatchShifts:
    """Fit one batch's shifts as a function of its uncorrected `cells`, by ridge regression."""
    centers, sizes = _compute_centers(cells, memberships)
    weights = _compute_memberships(cells, centers, sizes).astype(np.float64)
    mean_shifts = _compute_centers(cells - corrected, memberships)[0]
    gram = weights.T @ weights + 0.1 * np.eye(len(sizes))
    shifts = np.linalg.solve(gram, weights.T @ (cells - corrected) + 0.1 * mean_shifts)
    return centers, sizes, shifts.astype(np.float32)


def _compute_memberships(cells: np.ndarray, centers: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    scores = _normalize_rows(cells) @ _normalize_rows(centers).T * np.float32(2 / SIGMA) + np.log(
        sizes
    )
    weights = np.exp(scores - scores.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def _normalize_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), np.float32(1e-30))
