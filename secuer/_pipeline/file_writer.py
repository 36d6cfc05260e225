"""Write a StudyResult to files. The failure of one file does not prevent the others."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from secuer._analysis.markers import Markers
from secuer._analysis.pseudobulk import build_sample_table
from secuer._pipeline import cell_tables
from secuer._pipeline.log import Log
from secuer._pipeline.markers import write_pseudobulk
from secuer._pipeline.record import DEFAULT_KEY
from secuer._pipeline.report_data import build_report_data
from secuer._pipeline.result import StudyResult
from secuer._pipeline.study_storage import save_study
from secuer._pipeline.tag_calls import classify_tag_calls
from secuer._pipeline.values_writer import ValuesWriter
from secuer._report import (
    TABLE_NAMES,
    ReportData,
    build_quality_warnings,
    build_report_tables,
    prepare_report,
)
from secuer._report.colors import assign_merged_colors
from secuer._report.scatter import save_scatter_plot
from secuer.io import write_csv

PSEUDOBULK_FILES = "summed_counts.csv", "summed_groups.csv"
TABLE_FILES = tuple(f"tables/{stem}.csv" for stem in TABLE_NAMES)
CLUSTER_FILES = "labels.csv", "result.h5ad", "umap.png", "markers.csv"
# Every file of a study. The first is moved into the output directory last, and marks it complete.
STUDY_FILES = (
    "labels.csv",
    "report.html",
    "result.h5ad",
    "umap.png",
    "umap.csv",
    "markers.csv",
    *PSEUDOBULK_FILES,
    "suggested_names.csv",
    "model.h5",
    "study.h5",
    "gene_sums.npz",
    *TABLE_FILES,
)


def list_run_files(directory: Path) -> list[str]:
    """Return the files that a study or a `cluster` run has in `directory`."""
    existing = [name for name in STUDY_FILES if (directory / name).is_file()]
    # Fewer matching names may be files of the user's. A study may lack some, after a failure.
    study_files = {"result.h5ad", "report.html", "model.h5", "study.h5", "gene_sums.npz"}
    if len(study_files.intersection(existing)) >= 3:
        return existing
    if {"labels.csv", "result.h5ad"}.issubset(existing):
        return [name for name in existing if name in CLUSTER_FILES]
    return []


@dataclass(frozen=True)
class FileWriter:
    """Writer of `result`. `paths` maps file names to paths; errors are appended to `failures`."""

    result: StudyResult
    paths: Mapping[str, Path]
    log: Log
    failures: list[str]

    @contextmanager
    def isolate_failure(self, *names: str) -> Iterator[None]:
        """Catch an exception in the block, record it, and delete the partial files `names`."""
        try:
            yield
        except Exception as error:
            for name in names:
                if name in self.paths:
                    self.paths[name].unlink(missing_ok=True)
            cause = str(error).rstrip(".") or type(error).__name__
            self.failures.append(f"{names[0]} could not be written ({cause}).")
            samples = self.result.study.inputs.samples
            self.log.hide_directories(*self.paths.values(), *(sample.path for sample in samples))
            self.log.store_warning(self.failures[-1])

    def write_study(self, output_directory: Path, values_writer: ValuesWriter) -> None:
        """Write STUDY_FILES, which the caller then moves into `output_directory`.

        Tables and figures keep one core busy in Python, so the values, the UMAP plot and the
        report are prepared on the result's executor. Those tasks log nothing, which keeps the
        order of messages deterministic.
        """
        result, study, paths = self.result, self.result.study, self.paths
        self.write_labels()
        if result.values is not None:
            values_writer.start(result.executor, result.values, study.shape, study.quality)
        plot_future = result.executor.submit(self._plot_umap, paths["umap.png"])
        if result.model is not None:
            with self.isolate_failure("model.h5"):
                result.model.result().save(paths["model.h5"])
        with self.isolate_failure("study.h5"):
            save_study(study, paths["study.h5"], output_directory)
        coordinates = self._get_umap_coordinates()
        if coordinates is not None:
            with self.isolate_failure("umap.csv"):
                cell_tables.write_umap_table(study, coordinates, paths["umap.csv"])
        markers = self.write_markers()
        report_data = build_report_data(
            study,
            markers,
            coordinates,
            self.log,
            columns=study.record.report_columns,
            directory_name=output_directory.resolve().name or ".",
        )
        with self.isolate_failure("report.html"):
            for remark in build_quality_warnings(report_data):
                warnings.warn(remark, stacklevel=2)
        self.log.print_message("Writing the report...")
        report_future = result.executor.submit(self._prepare_report, report_data)
        with self.isolate_failure(*PSEUDOBULK_FILES):
            self._write_pseudobulk(markers)
        with self.isolate_failure("umap.png"):
            plot_future.result()
        self.write_h5ad(values_writer, markers)
        if study.evidence is not None:
            with self.isolate_failure("suggested_names.csv"):
                write_csv(study.evidence, paths["suggested_names.csv"])
        with self.isolate_failure("report.html", *TABLE_FILES):
            write_page = report_future.result()
            with self.isolate_failure("report.html"):
                write_page(paths["report.html"])

    def write_labels(self) -> None:
        """Write labels.csv. A failure is fatal."""
        cell_tables.write_labels(self.result.study, self.paths["labels.csv"])

    def write_markers(self, name: str = "markers.csv") -> Markers | None:
        """Write the table of markers, and return them, or None if they are unavailable."""
        if self.result.markers is None:
            warnings.warn("There are no markers: the input holds no values.", stacklevel=2)
            return None
        with self.isolate_failure(name, "gene_sums.npz"):
            markers, cluster_names = self.result.markers.result(), self.result.study.hierarchy.names
            table = markers.table
            if cluster_names:
                table = table.assign(name=[cluster_names[index] for index in table["cluster"]])
            write_csv(table, self.paths[name])
            return markers
        return None

    def write_umap_plot(self, name: str = "umap.png") -> None:
        """Plot the UMAP, if the result has one."""
        with self.isolate_failure(name):
            self._plot_umap(self.paths[name])

    def _plot_umap(self, path: Path) -> None:
        if self.result.umap is None:
            return
        study, tree = self.result.study, self.result.study.hierarchy
        coordinates = self.result.umap.result().coordinates
        colors = assign_merged_colors(
            tree.levels, tree.level, tree.leaf_clusters, np.bincount(study.leaves)
        )
        save_scatter_plot(coordinates, study.labels, path, names=tree.names, colors=colors)

    def write_h5ad(
        self,
        values_writer: ValuesWriter,
        markers: Markers | None,
        name: str = "result.h5ad",
        key: str = DEFAULT_KEY,
    ) -> None:
        """Write the h5ad file, whose values `values_writer` may have begun to write."""
        with self.isolate_failure(name):
            has_values = values_writer.finish(self.result.values, self.result.study.shape)
            if not has_values:
                cell_tables.explain_missing_values(self.result, values_writer.with_values, self.log)
            cell_tables.write_annotations(
                self.result.study,
                key,
                self.paths[name],
                self.log,
                markers=markers,
                umap_coordinates=self._get_umap_coordinates(),
                has_values=has_values,
            )

    def _get_umap_coordinates(self) -> np.ndarray | None:
        """Return None if the UMAP is unavailable. Its plot reports a failure."""
        umap = self.result.umap
        return None if umap is None or umap.exception() else umap.result().coordinates

    def _write_pseudobulk(self, markers: Markers | None) -> None:
        if markers is None:
            return
        study = self.result.study
        samples = study.samples[study.retained_mask]
        obs = study.obs.drop(columns=cell_tables.find_label_columns(study.obs, DEFAULT_KEY))
        counts_path, groups_path = (self.paths[name] for name in PSEUDOBULK_FILES)
        call_reasons = classify_tag_calls(
            samples.categories,
            study.record.sample_column or None,
            is_joined=study.barcodes is not None,
        )
        write_pseudobulk(
            markers.sums,
            study.hierarchy,
            study.leaves,
            samples.codes,
            build_sample_table(obs, samples),
            counts_path,
            groups_path,
            self.log,
            study.doublets and study.doublets.is_doublet[study.retained_mask],
            np.flatnonzero(call_reasons != "").tolist(),
            markers.n_jobs,
        )

    def _prepare_report(self, report_data: ReportData) -> Callable[[Path], None]:
        """Write the report's tables, and return a function that writes its page."""
        tables = build_report_tables(report_data)
        for stem, table in tables.items():
            write_csv(table, self.paths[f"tables/{stem}.csv"])
        return prepare_report(report_data, tables)
