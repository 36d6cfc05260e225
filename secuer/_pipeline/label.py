"""Assign new cells to the clusters of a study."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from secuer._messages import format_parameter
from secuer._pipeline.log import Log
from secuer._pipeline.model import Model
from secuer._pipeline.representation import VALUES, check_representation, load_representation
from secuer._pipeline.source import Source
from secuer._pipeline.study import PREDICTED, build_cluster_columns
from secuer._streaming.blocks import PassRunner
from secuer._subcluster.recursion import build_usable_gene_mask
from secuer._subcluster.sampled_cells import to_batch_table
from secuer.io import GeneIdentifiers, InputError, match_genes
from secuer.preprocessing import (
    ExpressionSource,
    ValueType,
    combine_batch_factors,
    parse_batch_factors,
    recognize_values,
)

# A larger fraction of novel cells suggests that the dataset as a whole differs from the study.
MAX_NOVEL_FRACTION = 0.2
# A cluster is reported as enriched from this fraction of the new cells, fold change and size.
MIN_ENRICHED_FRACTION, MIN_ENRICHMENT, MIN_ENRICHED_CELLS = 0.1, 3, 30


@dataclass(frozen=True, eq=False)
class ProjectedCells:
    """Cells in a model's batch-corrected space. `expression` is None if it has no transform."""

    retained_mask: np.ndarray
    embedding: np.ndarray
    n_genes: np.ndarray
    expression: ExpressionSource | None

    def select_rows(self, mask: np.ndarray) -> ProjectedCells:
        """Return the cells in `mask`, which has one value per row of `embedding`."""
        if mask.all():
            return self
        retained_mask, expression = self.retained_mask.copy(), self.expression
        retained_mask[self.retained_mask] = mask
        if expression is not None:
            normalization = replace(expression.normalization, kept_cells=retained_mask)
            expression = expression._replace(normalization=normalization)
        return ProjectedCells(retained_mask, self.embedding[mask], self.n_genes[mask], expression)


def label_cells(
    model: Model,
    source: Source,
    batch: str | Sequence[str] | None,
    log: Log,
    n_jobs: int | None,
    value_type: ValueType | None = None,
) -> dict[str, Any]:
    """Return the columns of labels.csv, with one value per cell of `source`."""
    log.add_notes(*source.matrix.notes)
    passes, tree = PassRunner(n_jobs, log.show_progress), model.hierarchy
    batches = _select_batches(model, source, batch)
    cells = project_cells(model, source, batches, log, passes, value_type)
    log.print_message(f"Labelling {len(cells.embedding):,} cells...")

    def select_batch_rows() -> pd.DataFrame | None:
        return None if batches is None else batches.loc[cells.retained_mask]

    if empty_count := (~cells.retained_mask).sum():
        log.add_notes(f"{empty_count:,} cells are empty, and get the cluster `filtered`.")
    leaf_clusters = np.r_[tree.leaf_clusters, tree.n_clusters]  # The last one is excluded.
    leaves, probabilities = model.predictor.predict(
        cells.embedding, cells.expression, select_batch_rows(), leaf_clusters, passes
    )
    is_included = leaves < len(tree.leaf_clusters)
    if excluded_count := (~is_included).sum():
        log.add_notes(
            f"{excluded_count:,} cells belong to an excluded cluster, and get the cluster "
            "`filtered`."
        )
    cells, leaves = cells.select_rows(is_included), leaves[is_included]
    retained_mask = cells.retained_mask
    confidence, is_novel = np.full(len(retained_mask), np.nan), np.zeros(len(retained_mask), bool)
    confidence[retained_mask] = probabilities[is_included]
    if len(leaves):
        # A nearly empty droplet can be projected anywhere, including the center of a cluster.
        is_novel[retained_mask] = (cells.n_genes < model.min_gene_count / 2) | _detect_novel_cells(
            model, source, cells, leaves, select_batch_rows(), passes
        )
        _log_novel_count(is_novel[retained_mask], log)
        study_sizes = np.bincount(tree.leaf_clusters, model.leaf_sizes)
        _warn_about_enriched_clusters(tree.leaf_clusters[leaves], study_sizes, tree.display_names)
    name_sources = np.where(is_novel[retained_mask], -1, PREDICTED)
    columns = build_cluster_columns(tree, leaves, retained_mask, name_sources)
    if tree.names:
        columns["nearest_name"] = columns["name"].copy()
        columns["name"][is_novel] = ""
    leading_columns = {name: columns.pop(name) for name in ("cluster", "name") if name in columns}
    return leading_columns | {"confidence": confidence.round(3), "unlike_any": is_novel} | columns


def project_cells(
    model: Model,
    source: Source,
    batches: pd.DataFrame | None,
    log: Log,
    passes: PassRunner,
    value_type: ValueType | None,
    *,
    keep_empty: bool = False,
) -> ProjectedCells:
    """Project `source` onto the batch-corrected components of `model`, in one pass."""
    expression = None
    if model.transform is None:
        if model.features is not None:
            embedding = _load_raw_features(model.features, model.value_type, source, value_type)
        else:
            if value_type is not None:
                warnings.warn(
                    f"{format_parameter('values')} has no effect: the study was not preprocessed.",
                    stacklevel=2,
                )
            embedding = _load_stored_embedding(model, source)
        n_genes = np.ones(len(embedding), np.int8)
    else:
        source.check_value_types(is_type_explicit=value_type is not None)
        (embedding, n_genes, notes), expression = model.transform._project(
            source.matrix, value_type or "auto", passes
        )
        log.add_notes(*notes)
    retained_mask = (n_genes > 0) | keep_empty
    if not retained_mask.any():
        raise InputError(f"{source.name}: every cell is empty")
    if expression is not None:
        expression = expression._replace(
            normalization=replace(expression.normalization, kept_cells=retained_mask)
        )
    embedding = embedding if retained_mask.all() else embedding[retained_mask]
    if model.correction is not None and batches is not None:
        batches = batches.loc[retained_mask]
        names = combine_batch_factors(parse_batch_factors(batches, len(batches)))[0].tolist()
        known_names = [name for name in names if name in model.correction.batches]
        log.add_notes(_describe_correction(known_names, len(names) - len(known_names)))
        embedding = model.correction.apply(embedding, batches, n_jobs=passes.n_threads)
    return ProjectedCells(retained_mask, embedding, n_genes[retained_mask], expression)


def _detect_novel_cells(
    model: Model,
    source: Source,
    cells: ProjectedCells,
    leaves: np.ndarray,
    batches: pd.DataFrame | None,
    passes: PassRunner,
) -> np.ndarray:
    """Return a mask of the retained cells, from expression profiles or else from the embedding."""
    if model.profiles and model.transform and cells.expression:
        if batches is None:
            samples = source.get_groups(source.resolve_sample_column(None))
            batch_indices = samples.codes[cells.retained_mask]
        else:
            batch_indices = combine_batch_factors(parse_batch_factors(batches, len(batches)))[1]
        gene_mask = build_usable_gene_mask(model.transform, model.recipe.get("spike_in_prefix"))
        return model.profiles.find_novel_cells(
            cells.expression, gene_mask, leaves, batch_indices, passes
        )
    if model.predictor.estimator is None:
        warnings.warn(
            "This model was trained on an annotation without RNA expression values, so it cannot "
            "detect cells that are unlike the study's.",
            stacklevel=2,
        )
        return np.zeros(len(leaves), bool)
    return model.predictor.estimator.novelty(cells.embedding) > 1


def _select_batches(
    model: Model, source: Source, batch: str | Sequence[str] | None
) -> pd.DataFrame | None:
    """Use the columns `batch`; fall back to the study's batch columns, then to the samples."""
    if model.correction is None:
        if batch:
            warnings.warn(
                f"{format_parameter('batch')} has no effect: the study was not corrected.",
                stacklevel=2,
            )
        return None
    columns = source.resolve_batch_columns(batch)
    if not columns:
        available_columns = {str(name): name for name in source.matrix.obs}
        columns = tuple(
            available_columns[name] for name in model.batch_columns if name in available_columns
        )
        if len(columns) < max(len(model.batch_columns), 1):
            sample_column = source.resolve_sample_column(None)
            if sample_column not in columns:
                columns += (sample_column,)
    return to_batch_table({str(column): source.get_groups(column) for column in columns})


def _describe_correction(known_names: list[str], new_count: int) -> str:
    clauses = [f"{', '.join(known_names)} as in the study"] if known_names else []
    if new_count:
        noun = "batches" if new_count > 1 else "batch"
        clauses.append(f"{new_count} new {noun} by moving onto the study's cells")
    return f"Corrected {', and '.join(clauses)}."


def _load_stored_embedding(model: Model, source: Source) -> np.ndarray:
    check_representation(source, model.use_rep)
    warnings.warn(
        f"The study was clustered on a stored {model.use_rep}, so the model has no genes. The "
        f"labels are valid only if this {model.use_rep} was computed with the study's.",
        stacklevel=2,
    )
    embedding = load_representation(source, model.use_rep)
    is_fitted = model.predictor.classifiers or model.predictor.estimator is not None
    if is_fitted and embedding.shape[1] != model.n_components:
        raise InputError(
            f"{model.use_rep} has {embedding.shape[1]} columns, "
            f"but the study's had {model.n_components}."
        )
    return embedding


def _load_raw_features(
    features: GeneIdentifiers, expected_type: str, source: Source, value_type: ValueType | None
) -> np.ndarray:
    """Return the values of `source` with their columns in the order of `features`."""
    matrix = source.matrix
    indices = match_genes(features, GeneIdentifiers.from_matrix(matrix))
    missing = [name for name, index in zip(features.names, indices, strict=True) if index < 0]
    if missing:
        raise InputError(
            f"The study was clustered on its {len(indices)} features as they are, so all are "
            f"required, but {len(missing)} are missing: {', '.join(missing[:10])}."
        )
    if value_type in (None, "auto"):
        value_type = recognize_values(matrix).values
    if value_type != expected_type:
        raise InputError(
            f"The study was clustered on {expected_type} values as they are, but these are "
            f"{value_type}. Transform them likewise, or if they were, run "
            f"`secuer label --values {expected_type}`."
        )
    values = load_representation(source, VALUES)
    return values if np.array_equal(indices, np.arange(matrix.shape[1])) else values[:, indices]


def _log_novel_count(is_novel: np.ndarray, log: Log) -> None:
    message = f"{is_novel.sum():,} of {len(is_novel):,} cells are unlike any in the study."
    if is_novel.mean() > MAX_NOVEL_FRACTION:
        warnings.warn(f"{message} Is this another tissue, condition or platform?", stacklevel=2)
    else:
        log.add_notes(message)


def _warn_about_enriched_clusters(
    labels: np.ndarray, study_sizes: np.ndarray, titles: list[str]
) -> None:
    """Warn of enrichment, which reveals a new type too similar to another to be called novel."""
    sizes = np.bincount(labels, minlength=len(study_sizes))
    fractions, study_fractions = sizes / sizes.sum(), study_sizes / study_sizes.sum()
    is_enriched = (
        (sizes >= MIN_ENRICHED_CELLS)
        & (fractions >= MIN_ENRICHED_FRACTION)
        & (fractions >= MIN_ENRICHMENT * study_fractions)
    )
    for cluster in np.flatnonzero(is_enriched):
        warnings.warn(
            f"Cluster {titles[cluster]} has {fractions[cluster]:.0%} of these cells, but "
            f"{study_fractions[cluster]:.0%} of the study's. If you do not expect that, it may "
            "hold a type that the study lacks.",
            stacklevel=2,
        )
