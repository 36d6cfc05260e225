"""Write h5ad files, streaming `X` block by block.

Importing anndata takes longer than clustering a small file, so its encodings are written with h5py.
The tests read each of them back with anndata.
"""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from scipy import sparse

STRING_DTYPE = h5py.string_dtype()
CHUNK_ROWS = 2**20
CHUNK_ENTRIES = 2**16
MAX_CATEGORIES = 50


def write_h5ad(
    path: Path,
    *,
    obs: pd.DataFrame,
    var: pd.DataFrame,
    obsm: Mapping[str, np.ndarray],
    uns: Mapping[str, Any],
    has_values: bool = False,
) -> None:
    """Write annotations to a new file, or with `has_values` to the output of `write_values`."""
    with h5py.File(path, "r+" if has_values else "w") as file:
        _set_encoding(file, "anndata", "0.1.0")
        for name, element in {"obs": obs, "var": var, "obsm": obsm, "uns": uns}.items():
            write_element(file, name, element)


def write_values(path: Path, blocks: Iterable[sparse.csr_matrix], shape: tuple[int, int]) -> None:
    """Create an h5ad file whose `X` is the vertical concatenation of `blocks`."""
    # Without a chunk cache, a full disk fails the write. A failure on close would crash HDF5.
    with h5py.File(path, "w", rdcc_nbytes=0) as file:
        group = _set_encoding(file.create_group("X"), "csr_matrix", "0.1.0")
        group.attrs["shape"] = shape
        for name, dtype in (("data", np.float32), ("indices", np.int32)):
            group.create_dataset(
                name, (0,), dtype, maxshape=(None,), chunks=(CHUNK_ENTRIES,), fill_time="never"
            )
        row_sizes = [np.zeros(1, np.int64)]
        for block in map(_sort_indices, blocks):
            row_sizes.append(np.diff(block.indptr))
            _append_values(group["data"], block.data)
            _append_values(group["indices"], block.indices)
            # Reusing the written pages is faster than filling the page cache with gigabytes.
            if hasattr(os, "posix_fadvise"):
                os.posix_fadvise(file.id.get_vfd_handle(), 0, 0, os.POSIX_FADV_DONTNEED)
        indptr = np.cumsum(np.concatenate(row_sizes))
        group["indptr"] = indptr.astype(np.int32 if indptr[-1] < 2**31 else np.int64)


def _append_values(dataset: h5py.Dataset, values: np.ndarray) -> None:
    start = len(dataset)
    dataset.resize((start + len(values),))
    dataset[start:] = values


def _sort_indices(block: sparse.csr_matrix) -> sparse.csr_matrix:
    """Sort column indices, as R requires. Reversing first is O(n) for Cell Ranger 2's order."""
    if block.has_sorted_indices:
        return block
    arrays = block.data[::-1], block.indices[::-1], block.nnz - block.indptr[::-1]
    block = sparse.csr_matrix(arrays, shape=block.shape)[np.arange(block.shape[0])[::-1]]
    block.sort_indices()
    return block


def write_element(group: h5py.Group, name: str, value: Any) -> None:
    """Store a mapping, a data frame, a categorical, an array, a number or a string."""
    if isinstance(value, Mapping):
        node = _set_encoding(group.create_group(name), "dict", "0.1.0")
        for key, item in zip(_sanitize_names(value), value.values(), strict=True):
            write_element(node, key, item)
    elif isinstance(value, pd.DataFrame):
        _write_frame(group.create_group(name), value)
    elif isinstance(value, pd.Categorical):
        _write_categorical(group.create_group(name), value)
    elif isinstance(value, str):
        dataset = group.create_dataset(name, data=_sanitize_text(value), dtype=STRING_DTYPE)
        _set_encoding(dataset, "string")
    elif np.isscalar(value):
        _set_encoding(group.create_dataset(name, data=value), "numeric-scalar")
    else:
        _write_array(group, name, np.asarray(value))


def _set_encoding(node: h5py.HLObject, encoding: str, version: str = "0.2.0") -> h5py.HLObject:
    """Set AnnData's encoding attributes on `node` and return it."""
    node.attrs.update({"encoding-type": encoding, "encoding-version": version})
    return node


def _write_array(group: h5py.Group, name: str, array: np.ndarray) -> None:
    if array.dtype.names:
        field_dtypes = [
            (field, STRING_DTYPE if array[field].dtype.kind in "OU" else array[field].dtype)
            for field in array.dtype.names
        ]
        _set_encoding(group.create_dataset(name, data=array.astype(field_dtypes)), "rec-array")
    elif array.dtype.kind in "OU":
        node = group.create_dataset(name, array.shape, STRING_DTYPE)
        try:
            node[...] = array.astype(object)
        except TypeError, ValueError:
            node[...] = np.frompyfunc(_sanitize_text, 1, 1)(array)
        _set_encoding(node, "string-array")
    else:
        _set_encoding(group.create_dataset(name, data=array), "array")


def _write_frame(node: h5py.Group, frame: pd.DataFrame) -> None:
    names = _sanitize_names(frame.columns)
    _set_encoding(node, "dataframe").attrs["_index"] = "_index"
    node.attrs["column-order"] = np.array(names, STRING_DTYPE)
    if frame.index.dtype.kind == "i" and len(frame):
        _write_row_numbers(node, frame.index)
    else:
        _write_array(node, "_index", frame.index.to_numpy(object))
    for name, (_, column) in zip(names, frame.items(), strict=True):
        _write_column(node, name, column)


def _write_row_numbers(node: h5py.Group, index: pd.Index) -> None:
    """Write an integer index as fixed-width bytes, which avoids a Python string per row."""
    dtype = f"S{max(len(str(index.min())), len(str(index.max())))}"
    dataset = _set_encoding(node.create_dataset("_index", (len(index),), dtype), "string-array")
    for start in range(0, len(index), CHUNK_ROWS):
        rows = slice(start, start + CHUNK_ROWS)
        dataset[rows] = index[rows].to_numpy().astype(dtype)


def _write_column(group: h5py.Group, name: str, column: pd.Series) -> None:
    dtype_kind = column.dtype.kind
    head = column.iloc[:1000]
    is_text = pd.api.types.infer_dtype(column) == "string" and not column.hasnans
    if is_text and head.nunique() > max(len(head) / 2, MAX_CATEGORIES):  # Such as barcodes.
        _write_array(group, name, column.to_numpy(object))
    elif dtype_kind not in "biuf":  # Every anndata version reads missing text as a categorical.
        write_element(group, name, pd.Categorical(column))
    elif isinstance(column.dtype, np.dtype):
        _write_array(group, name, column.to_numpy())
    elif dtype_kind == "f":
        _write_array(group, name, column.to_numpy(float, na_value=np.nan))
    else:
        encoding = "nullable-boolean" if dtype_kind == "b" else "nullable-integer"
        node = _set_encoding(group.create_group(name), encoding, "0.1.0")
        _write_array(node, "values", column.to_numpy(column.dtype.numpy_dtype, na_value=0))
        _write_array(node, "mask", column.isna().to_numpy())


def _write_categorical(node: h5py.Group, values: pd.Categorical) -> None:
    codes, categories = values.codes, values.categories.to_numpy()
    if categories.dtype.kind not in "biuf":
        # As text, two categories such as 1 and "1" become one.
        indices, categories = pd.factorize(values.categories.astype(str).to_numpy(object))
        codes = np.append(indices, -1).astype(codes.dtype)[codes]
    _set_encoding(node, "categorical").attrs["ordered"] = bool(values.ordered)
    _write_array(node, "codes", codes)
    _write_array(node, "categories", categories)


def _sanitize_text(value: object) -> str:
    return str(value).replace("\0", "?").encode(errors="replace").decode()


def _sanitize_names(names: Iterable[object]) -> list[str]:
    """Convert `names` to unique, valid names of HDF5 group members."""
    unique_names: dict[str, None] = {}
    for name in names:
        name = re.sub(r"/|^\.?$|^(?=_index$)", "_", _sanitize_text(name))
        while name in unique_names:
            name += "_"
        unique_names[name] = None
    return list(unique_names)
