"""Time `analyze` and the estimators as the number of threads doubles, and beside a GPU."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.speed import arrays, comparisons, tasks
from benchmarks.speed.processes import BenchmarkContext, Measurement, Row, log_skipped
from benchmarks.speed.studies import Study, ensure_samples

ONE_THREAD = "one thread"
# The message that starts each step. Work that runs concurrently is one step.
STEPS = {
    "Preprocessing": "Preprocessing",
    "Scoring doublets": "Doublets and integration",
    "Clustering": "Clustering",
    "Computing the UMAP": "UMAP, markers and outputs",
}
ESTIMATOR_INPUTS = {
    "secuer": ("control", 10 * arrays.MILLION),
    "secuer_plus": ("atlas", 10 * arrays.MILLION),
}


def measure_steps(context: BenchmarkContext, study: Study) -> pd.Series:
    """Return the seconds of each step of `secuer analyze`, in the median of three runs."""
    samples = ensure_samples(study, context.directory)
    with TemporaryDirectory(dir=context.directory) as name:
        commands = (["analyze", *samples, "-o", Path(name, output)] for output in "abc")
        runs = [
            pd.Series(context.call_task(tasks.time_steps, command, STEPS)) for command in commands
        ]
    return sorted(runs, key=pd.Series.sum)[1]


def measure_threads(context: BenchmarkContext) -> Iterator[Row]:
    """Compare 2, 4 and so on up to `context.threads` cores with one core."""
    serial, *parallel = (
        replace(context, threads=2**power) for power in range(context.threads.bit_length())
    )
    study = context.scale_study(comparisons.TEN_SAMPLES)
    serial_steps = measure_steps(serial, study)
    for limited in parallel:
        steps, suffix = measure_steps(limited, study), f"{limited.threads} threads"
        baseline = ONE_THREAD, Measurement(serial_steps.sum())
        yield Row(f"secuer analyze, {suffix}", str(study), Measurement(steps.sum()), *baseline)
        for method, cells in ESTIMATOR_INPUTS.items():
            yield Row(
                f"{arrays.TITLES[method]}, {suffix}",
                arrays.describe_input(context, cells),
                arrays.measure_method(limited, method, cells),
                ONE_THREAD,
                arrays.measure_method(serial, method, cells),
            )
        for step, seconds in serial_steps.items():
            baseline = ONE_THREAD, Measurement(seconds)
            yield Row(f"Step: {step}, {suffix}", str(study), Measurement(steps[step]), *baseline)


def compare_with_gpu(context: BenchmarkContext) -> Iterator[Row]:
    """Compare the estimators with k-means on a GPU, which is given the number of types."""
    if context.gpu_python is None:
        log_skipped("the GPU", "set --gpu-python to an interpreter with PyTorch and CUDA")
        return
    for method, (name, max_size) in ESTIMATOR_INPUTS.items():
        for size in max_size // 10, max_size:
            gpu_seconds = context.call_task(
                tasks.time_gpu_kmeans,
                arrays.ensure_simulation(context, name)[0],
                int(size * context.scale),
                arrays.SIMULATIONS[name][1],
                python=context.gpu_python,
            )
            task = f"{arrays.TITLES[method]}, {context.threads} threads"
            data = arrays.describe_input(context, (name, size))
            measurement = arrays.measure_method(context, method, (name, size))
            for variant, seconds in gpu_seconds.items():
                yield Row(task, data, measurement, f"GPU k-means, {variant}", Measurement(seconds))
