"""Prediction of leaf clusters with a tree of linear classifiers.

SecuerPlus assigns a root cluster from the study's components. Each root cluster has a child index:
a leaf's number, or ~i for classifier i. A classifier projects the cell on its own components and
predicts a subcluster, which has a child index too. The children of classifier i have indices above
i, so prediction terminates.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from secuer._streaming.blocks import PassRunner, StoredBlock
from secuer._subcluster.local_embedding import LocalEmbedding
from secuer._subcluster.sampled_cells import CHUNK_ENTRIES, iter_cell_chunks
from secuer._threads import ThreadPool, limit_blas_threads
from secuer.preprocessing import BatchCorrection, ExpressionSource, Projector


@dataclass(frozen=True, eq=False)
class SubclusterClassifier:
    """A linear classifier of one cluster's cells into subclusters.

    Attributes
    ----------
    genes, center, loadings
        Indices of the study's genes, and the projection of their values on local components. If
        `genes` is empty, the study's components are used.
    correction
        The batch correction of the components.
    weights, biases
        The map from components to the logit of each subcluster.
    child_indices
        The child index of each subcluster.
    """

    genes: np.ndarray
    center: np.ndarray
    loadings: np.ndarray
    correction: BatchCorrection | None
    weights: np.ndarray
    biases: np.ndarray
    child_indices: np.ndarray

    def predict_probabilities(self, embedding: np.ndarray) -> np.ndarray:
        """Return probabilities (cells × subclusters) for a batch-corrected `embedding`."""
        logits = embedding @ self.weights + self.biases
        scores = np.exp(logits - logits.max(axis=1, keepdims=True))
        return scores / scores.sum(axis=1, keepdims=True)

    def select_subclusters(self, probabilities: np.ndarray) -> np.ndarray:
        """Return, for each cell, a subcluster of the child with the highest summed probability."""
        return (probabilities @ (self.child_indices[:, None] == self.child_indices)).argmax(axis=1)


@dataclass(frozen=True, eq=False)
class LeafPredictor:
    """An estimator, the child index of each of its clusters at `level`, and the classifiers.

    A model of an existing annotation has no estimator, and a single root cluster.
    """

    estimator: Any
    level: int
    child_indices: np.ndarray
    classifiers: tuple[SubclusterClassifier, ...] = ()

    @classmethod
    def from_estimator(cls, estimator: Any) -> LeafPredictor:
        """Create a predictor whose leaves are the finest clusters of `estimator`."""
        level = estimator.n_levels_ - 1
        return cls(estimator, level, np.arange(len(estimator.parents_at(level))))

    def remap_leaves(self, new_indices: np.ndarray) -> LeafPredictor:
        """Replace each child index that is a leaf with `new_indices[leaf]`."""

        def remap_indices(indices: np.ndarray) -> np.ndarray:
            return np.where(indices < 0, indices, new_indices[np.maximum(indices, 0)])

        classifiers = tuple(
            replace(classifier, child_indices=remap_indices(classifier.child_indices))
            for classifier in self.classifiers
        )
        return replace(
            self, child_indices=remap_indices(self.child_indices), classifiers=classifiers
        )

    def predict(
        self,
        embedding: np.ndarray,
        expression: ExpressionSource | None,
        batches: pd.DataFrame | None,
        leaf_clusters: np.ndarray,
        passes: PassRunner,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each retained cell's leaf, and the confidence in `leaf_clusters[leaf]`."""
        root_labels = np.zeros(len(embedding), np.int64)
        root_confidence = np.ones(len(embedding), np.float32)
        if self.estimator is not None:
            estimator = self.estimator.set_params(n_jobs=passes.n_threads)
            root_labels = estimator.predict(embedding, level=self.level)
            root_outcomes = self._resolve_outcomes(leaf_clusters)[-1]
            levels = self._select_confidence_levels(root_outcomes)[root_labels]
            for level in np.unique(levels).tolist():
                mask = levels == level
                root_confidence[mask] = estimator.confidence(embedding[mask], level)
        leaves, confidence = self.predict_leaves(
            root_labels, embedding, expression, batches, passes, leaf_clusters
        )
        return leaves, root_confidence * confidence

    def predict_leaves(
        self,
        root_labels: np.ndarray,
        embedding: np.ndarray,
        expression: ExpressionSource | None,
        batches: pd.DataFrame | None,
        passes: PassRunner,
        leaf_clusters: np.ndarray | None = None,
        local_embeddings: LocalEmbedding | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Predict leaves from the estimator's `root_labels`, in one pass over `expression`.

        Also return the classifiers' confidence in `leaf_clusters[leaf]`, or ones without
        `leaf_clusters`. The last argument receives each cell's components in its first classifier.
        """
        child_indices = self.child_indices[root_labels]
        confidence = np.ones(len(root_labels), np.float32)
        outcomes = None if leaf_clusters is None else self._resolve_outcomes(leaf_clusters)
        pending_cells = np.flatnonzero(child_indices < 0)

        def classify_cells(
            block: StoredBlock | None, task: tuple[int, np.ndarray, np.ndarray]
        ) -> None:
            index, cells, rows = task
            classifier = self.classifiers[index]
            if len(classifier.genes):
                assert block is not None and expression is not None
                projector = Projector.from_loadings(
                    expression.columns[classifier.genes],
                    expression.n_columns,
                    expression.normalization.log,
                    classifier.center,
                    classifier.loadings,
                )
                local_embedding = projector.project_rows(block, rows, factors[block.rows])
            else:
                local_embedding = embedding[cells]
            if classifier.correction is not None:
                cell_batches = None if batches is None else batches.iloc[cells]
                local_embedding = classifier.correction.apply(
                    local_embedding, cell_batches, n_jobs=1
                )
            if local_embeddings is not None and ~index in self.child_indices:
                local_embeddings.lineage_ids[cells] = index + 1
                local_embeddings.components[cells, : local_embedding.shape[1]] = local_embedding
            probabilities = classifier.predict_probabilities(local_embedding)
            subclusters = classifier.select_subclusters(probabilities)
            child_indices[cells] = classifier.child_indices[subclusters]
            if outcomes is not None:
                has_same_outcome = outcomes[index][subclusters, None] == outcomes[index]
                confidence[cells] *= (probabilities * has_same_outcome).sum(axis=1)

        blocks: Iterable[StoredBlock | None] = [None]
        if expression is not None and any(len(classifier.genes) for classifier in self.classifiers):
            normalization = expression.normalization
            factors = normalization.factors[normalization.kept_cells][pending_cells]
            blocks = iter_cell_chunks(
                expression, pending_cells, passes, "Classifying", CHUNK_ENTRIES
            )
        with ThreadPool(passes.n_threads) as pool, limit_blas_threads():
            for block in blocks:
                cells = pending_cells if block is None else pending_cells[block.rows]
                while (child_indices[cells] < 0).any():
                    classifier_indices, tasks = ~child_indices[cells], []
                    for index in np.unique(classifier_indices[classifier_indices >= 0]):
                        rows = np.flatnonzero(classifier_indices == index)
                        tasks.append((index, cells[rows], rows))
                    pool.map(partial(classify_cells, block), tasks)
        return child_indices.astype(np.int32), confidence

    def _resolve_outcomes(self, leaf_clusters: np.ndarray) -> list[np.ndarray]:
        """Map the child indices of each classifier, then of the root, to their final cluster.

        An index whose subtree contains several clusters is left unchanged.
        """
        outcomes = [
            *(classifier.child_indices for classifier in self.classifiers),
            self.child_indices,
        ]
        subtree_outcomes = ~np.arange(len(outcomes))
        for index in (*reversed(range(len(self.classifiers))), -1):
            children = outcomes[index]
            outcomes[index] = np.where(
                children < 0,
                subtree_outcomes[np.maximum(~children, 0)],
                leaf_clusters[np.maximum(children, 0)],
            )
            if np.ptp(outcomes[index]) == 0:
                subtree_outcomes[index] = outcomes[index][0]
        return outcomes

    def _select_confidence_levels(self, outcomes: np.ndarray) -> np.ndarray:
        """Return, for each root cluster, the level of its largest ancestor with one outcome."""
        ancestors, best_sizes = np.arange(len(outcomes)), np.zeros(len(outcomes))
        levels = np.full(len(outcomes), self.level)
        for level in range(self.level, -1, -1):
            groups = pd.Series(outcomes).groupby(ancestors)
            sizes = (groups.transform("size") * (groups.transform("nunique") == 1)).to_numpy()
            wins_ties = level >= self.estimator.level_
            is_better = (sizes > best_sizes) | ((sizes == best_sizes) & wins_ties)
            levels[is_better], best_sizes[is_better] = level, sizes[is_better]
            ancestors = self.estimator.parents_at(level)[ancestors]
        return levels
