"""Score the cells of droplet counts as doublets, per sample."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from secuer._analysis.doublets import (
    DoubletResult,
    Droplets,
    compute_pair_count,
    score_doublets,
    simulate_pairs,
)
from secuer._pipeline.log import Log
from secuer._streaming.block_cache import select_stored_blocks
from secuer._streaming.blocks import Block, StoredBlock, concatenate_blocks, extract_block
from secuer._threads import limit_blas_threads, map_in_threads
from secuer.io import CellMatrix
from secuer.preprocessing import Preprocessed

SCORE_THRESHOLD = 0.5
MIN_SAMPLE_CELLS = 100
# A larger median indicates read counts from a plate-based protocol, not droplets.
MAX_MEDIAN_COUNTS = 100_000
# The approximate number of cells whose counts are in memory at a time.
CELLS_PER_PASS = 40_000
DROP_REASON = "doublet"


def find_doublets(
    matrix: CellMatrix,
    preprocessed: Preprocessed,
    samples: pd.Categorical,
    *,
    seed: int = 0,
    n_jobs: int | None = None,
    log: Log | None = None,
) -> DoubletResult | None:
    """Return scores and predictions for all input cells, or None if no sample has droplet counts.

    `preprocessed.embedding` must not be corrected for batches, since simulated doublets are not.
    """
    log = log or Log()
    if preprocessed.values != "counts":
        return None
    input_rows = np.flatnonzero(preprocessed.kept_cells)
    totals = preprocessed.quality["total_counts"].to_numpy(float)[input_rows]
    indices_by_sample = pd.Series(input_rows).groupby(samples.codes[input_rows]).indices
    scored_indices = [
        indices
        for indices in indices_by_sample.values()
        if len(indices) >= MIN_SAMPLE_CELLS and np.median(totals[indices]) <= MAX_MEDIAN_COUNTS
    ]
    requirement = (
        f"{MIN_SAMPLE_CELLS} cells or more, "
        f"and a median of at most {MAX_MEDIAN_COUNTS:,} counts a cell"
    )
    if not scored_indices:
        log.add_notes(f"There are no doublet scores. They need a sample with {requirement}.")
        return None
    log.print_message("Scoring doublets...")
    rngs = np.random.default_rng(seed).spawn(len(scored_indices))
    parent_indices = [
        np.sort(
            rng.choice(indices, min(len(indices), compute_pair_count(len(indices))), replace=False)
        )
        for indices, rng in zip(scored_indices, rngs, strict=True)
    ]

    def score_sample(task: tuple[int, sparse.csr_array]) -> np.ndarray:
        sample, parent_counts = task
        indices, rng = scored_indices[sample], rngs[sample]
        parent_totals = totals[parent_indices[sample]]
        pairs = simulate_pairs(
            parent_counts,
            parent_totals,
            compute_pair_count(len(indices)),
            preprocessed.transform,
            rng,
        )
        droplets = Droplets(preprocessed.embedding[indices], totals[indices])
        return score_doublets(droplets, pairs, rng)

    scores = np.full(len(samples), np.nan, np.float32)
    parent_rows = [input_rows[indices] for indices in parent_indices]
    counts = _read_selected_counts(matrix, preprocessed, parent_rows, n_jobs)
    with limit_blas_threads():
        results = map_in_threads(score_sample, enumerate(counts), n_jobs)
        for indices, sample_scores in zip(scored_indices, results, strict=True):
            scores[input_rows[indices]] = sample_scores
    is_doublet = scores > SCORE_THRESHOLD
    doublet_count, scored_count = is_doublet.sum(), sum(map(len, scored_indices))
    log.add_notes(
        f"{doublet_count:,} of {scored_count:,} cells ({doublet_count / scored_count:.1%}) are "
        f"likely doublets, with a doublet_score above {SCORE_THRESHOLD}."
    )
    if skipped_count := len(indices_by_sample) - len(scored_indices):
        log.add_notes(
            f"No doublet scores for {skipped_count:,} of the samples. A sample needs {requirement}."
        )
    return DoubletResult(scores, is_doublet)


def _read_selected_counts(
    matrix: CellMatrix, preprocessed: Preprocessed, groups: list[np.ndarray], n_jobs: int | None
) -> Iterator[sparse.csr_array]:
    """Yield the counts of the selected genes for each group of input rows."""
    selected_genes = preprocessed.transform.selected
    column_map = np.full(matrix.shape[1], -1, np.int32)
    column_map[selected_genes] = np.arange(len(selected_genes))

    def read_rows(rows: np.ndarray) -> sparse.csr_array:
        row_mask = np.zeros(matrix.shape[0], bool)
        row_mask[rows] = True

        def extract_rows(block: StoredBlock) -> Block:
            block_mask = row_mask[block.rows]
            factors = np.ones(len(block_mask))
            return extract_block(block, np.flatnonzero(block_mask), factors, column_map)

        blocks = select_stored_blocks(preprocessed.iter_blocks(matrix, n_jobs), row_mask)
        parts = list(map_in_threads(extract_rows, blocks, n_jobs))
        counts = concatenate_blocks(parts).to_csr(len(selected_genes))
        counts.sort_indices()
        return counts

    pass_indices = np.cumsum([len(group) for group in groups]) // CELLS_PER_PASS
    for pass_index in np.unique(pass_indices):
        pass_groups = [groups[index] for index in np.flatnonzero(pass_indices == pass_index)]
        rows = np.sort(np.concatenate(pass_groups))
        counts = read_rows(rows)
        yield from (counts[np.searchsorted(rows, group)] for group in pass_groups)


def drop_cells(
    preprocessed: Preprocessed, mask: np.ndarray, reason: str = DROP_REASON
) -> Preprocessed:
    """Drop the input cells in `mask` for `reason`, without refitting the components."""
    previous_mask = preprocessed.kept_cells
    retained_mask = previous_mask & ~mask
    reasons = preprocessed.quality["dropped"].cat.add_categories(reason)
    reasons = reasons.mask(previous_mask & mask, reason)
    return replace(
        preprocessed,
        embedding=preprocessed.embedding[retained_mask[previous_mask]],
        kept_cells=retained_mask,
        quality=preprocessed.quality.assign(dropped=reasons),
        normalization=replace(preprocessed.normalization, kept_cells=retained_mask),
    )
