"""A cache of blocks between passes, in memory and in a temporary file."""

import mmap
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import takewhile
from typing import IO

import numpy as np

from secuer._streaming.blocks import Block, PackedBlock, StoredBlock
from secuer._streaming.scratch import get_scratch_directory

MAX_MEMORY_BYTES = 128 * 2**20
MIN_FREE_DISK_BYTES = 2**30


class BlockCache:
    """Caches blocks in memory up to `MAX_MEMORY_BYTES` bytes, then in an unnamed temporary file.

    Decompression dominates the cost of a pass, so the source is read only once. If the disk fills
    up, the cache closes itself and later passes read from `source` again.
    """

    def __init__(self, source: Callable[[], Iterable[Block]]) -> None:
        self._source = source
        self._memory_blocks: list[StoredBlock] = []
        self._n_bytes = 0
        self._file_layouts: list[tuple[type[StoredBlock], int, list[tuple[np.dtype, int]]]] = []
        self._file: IO[bytes] | None = None
        self._directory = get_scratch_directory()
        self.is_complete = True
        self.n_entries = 0

    def append(self, block: StoredBlock) -> None:
        """Add the next `block`. A closed cache only counts its entries."""
        self.n_entries += int(block.indptr[-1])
        if not self.is_complete:
            return
        self._n_bytes += sum(array.nbytes for array in block.arrays)
        if self._n_bytes <= MAX_MEMORY_BYTES:
            self._memory_blocks.append(block)
            return
        try:
            if shutil.disk_usage(self._directory).free < MIN_FREE_DISK_BYTES:
                raise OSError("Free disk space is below the reserve.")
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=self._directory)  # noqa: SIM115
                weakref.finalize(self, _close_file, self._file)
            for array in block.arrays:
                self._file.write(array.data)
                self._file.write(bytes(-array.nbytes % 8))
            self._file.flush()
        except OSError:
            self.close()
        else:
            layout = [(array.dtype, len(array)) for array in block.arrays]
            self._file_layouts.append((type(block), block.first_row, layout))

    def __iter__(self) -> Iterator[Block]:
        for block in self.iter_stored():
            yield block.unpack() if isinstance(block, PackedBlock) else block

    def iter_stored(self) -> Iterator[StoredBlock]:
        """Yield the blocks without unpacking them."""
        if not self.is_complete:
            yield from self._source()
            return
        yield from self._memory_blocks
        if self._file is not None:
            offset = 0
            for block_type, first_row, layout in self._file_layouts:
                # Map each block separately, so that releasing it frees its pages.
                padded_sizes = [-(-dtype.itemsize * length // 8) * 8 for dtype, length in layout]
                map_start = offset - offset % mmap.ALLOCATIONGRANULARITY
                map_length = offset + sum(padded_sizes) - map_start
                memory_map = mmap.mmap(
                    self._file.fileno(), map_length, access=mmap.ACCESS_WRITE, offset=map_start
                )
                arrays = []
                for (dtype, length), size in zip(layout, padded_sizes, strict=True):
                    arrays.append(np.frombuffer(memory_map, dtype, length, offset - map_start))
                    offset += size
                yield block_type(first_row, *arrays)

    @property
    def is_packed(self) -> bool:
        """Whether every cached block is a `PackedBlock`."""
        file_types = {block_type for block_type, *_ in self._file_layouts}
        return {*map(type, self._memory_blocks), *file_types} == {PackedBlock}

    def update(self, function: Callable[[Block], Block]) -> None:
        """Replace the values of every block by those of `function(block)`."""
        source = self._source
        self._source = lambda: map(function, source())
        if self.is_complete:
            for block in self:
                block.data[:] = function(block).data

    def close(self) -> None:
        """Release the cached blocks; later passes read from the source."""
        self.is_complete = False
        self._memory_blocks, self._file_layouts = [], []
        if self._file is not None:
            _close_file(self._file)


def select_stored_blocks(blocks: Iterable[Block], row_mask: np.ndarray) -> Iterator[StoredBlock]:
    """Yield the blocks that intersect `row_mask`, without unpacking them."""
    if not row_mask.any():
        return
    stop = len(row_mask) - int(row_mask[::-1].argmax())
    stored_blocks = blocks.iter_stored() if isinstance(blocks, BlockCache) else blocks
    for block in takewhile(lambda block: block.first_row < stop, stored_blocks):
        if row_mask[block.rows].any():
            yield block


def select_blocks(blocks: Iterable[Block], row_mask: np.ndarray) -> Iterator[Block]:
    """Yield the blocks that intersect `row_mask`. Rows outside the mask may be empty."""
    for block in select_stored_blocks(blocks, row_mask):
        yield block.unpack(row_mask[block.rows]) if isinstance(block, PackedBlock) else block


def _close_file(file: IO[bytes]) -> None:
    with suppress(OSError):  # close() flushes, which fails again on a full disk.
        file.close()
