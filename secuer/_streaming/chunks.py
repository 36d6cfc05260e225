"""Copying of selected rows from many blocks into large chunks, for random access."""

from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np

from secuer._kernels.expression import copy_rows, take_rows
from secuer._kernels.packing import PADDING
from secuer._streaming.block_cache import BlockCache, select_blocks, select_stored_blocks
from secuer._streaming.blocks import Block, PackedBlock, PassRunner, StoredBlock
from secuer._threads import ThreadPool


class ValueConverter(Protocol):
    """An elementwise conversion of stored values, such as undoing a logarithm."""

    @property
    def needs_conversion(self) -> bool: ...

    def convert_block(self, block: Block) -> Block: ...


def has_packed_chunks(blocks: Iterable[Block], converter: ValueConverter) -> bool:
    """Return whether the chunks of `blocks` will be `PackedBlock`s."""
    return isinstance(blocks, BlockCache) and blocks.is_packed and not converter.needs_conversion


def iter_chunks(
    blocks: Iterable[Block],
    row_mask: np.ndarray,
    converter: ValueConverter,
    min_entries: int,
    passes: PassRunner,
    title: str,
    *,
    single_chunk: bool = False,
) -> Iterator[StoredBlock]:
    """Yield the converted rows of `row_mask` in chunks of at least `min_entries` entries.

    With `single_chunk`, yield one chunk and use `min_entries` as its initial capacity. A chunk's
    `rows` index the selected rows. The next chunk reuses its buffers, because page faults on new
    memory cost more than the copy.
    """

    def select_rows(block: StoredBlock) -> tuple[StoredBlock, np.ndarray]:
        rows = np.flatnonzero(row_mask[block.rows])
        if not converter.needs_conversion:
            return block, rows
        selection = Block(0, *take_rows(*block.arrays, rows))
        return converter.convert_block(selection), np.arange(len(rows))

    select = select_stored_blocks if has_packed_chunks(blocks, converter) else select_blocks
    source: Iterable[StoredBlock] = select(blocks, row_mask)
    with ThreadPool(passes.n_threads) as pool:
        builder = _ChunkBuilder(min_entries * 9 // 8, pool)
        source = passes.track_progress(source, title, len(row_mask))
        prefetch_count = pool.size if converter.needs_conversion else 0
        for block, rows in pool.map_lazily(select_rows, source, buffer_size=prefetch_count):
            builder.add(block, rows)
            if builder.n_entries >= min_entries and not single_chunk:
                yield builder.finish()
        if builder.n_rows:
            yield builder.finish()


class _ChunkBuilder:
    """Copies rows of same-format blocks, in threads, into buffers of `capacity` entries."""

    def __init__(self, capacity: int, pool: ThreadPool) -> None:
        self._capacity, self._pool, self._first_row = capacity, pool, 0
        self._buffers: list[np.ndarray] = []
        self._pending_copies: list[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]] = []
        self._row_lengths: list[list[np.ndarray]] = []
        self.n_rows = self.n_entries = self._buffer_length = 0

    def add(self, block: StoredBlock, rows: np.ndarray) -> None:
        """Append `rows` of `block`, growing the buffers or widening their dtype if required."""
        self._block_type = type(block)
        is_packed = isinstance(block, PackedBlock)
        # The arrays are (indptr, starts | records) if packed, else (indptr | indices, data).
        n_offset_arrays = 2 if is_packed else 1
        offsets, entries = block.arrays[:n_offset_arrays], block.arrays[n_offset_arrays:]
        self._row_lengths.append([np.diff(array)[rows] for array in offsets])
        self.n_rows += len(rows)
        self.n_entries += int(self._row_lengths[-1][0].sum())
        start = self._buffer_length
        stop = start + int(self._row_lengths[-1][-1].sum())
        self._buffers = self._buffers or [np.empty(0, array.dtype) for array in entries]
        for index, (buffer, values) in enumerate(zip(self._buffers, entries, strict=True)):
            if stop + PADDING > len(buffer) or not np.can_cast(values.dtype, buffer.dtype):
                self._flush_copies()
                # Untouched pages use no memory. A packed entry takes under two bytes.
                length = max(self._capacity * (2 if is_packed else 1), 2 * stop) + PADDING
                self._buffers[index] = np.empty(length, np.result_type(buffer, values))
                self._buffers[index][:start] = buffer[:start]
            destination = self._buffers[index][start:stop]
            self._pending_copies.append((offsets[-1], values, rows, destination))
        self._buffer_length = stop
        if len(self._pending_copies) >= 4 * self._pool.size:
            self._flush_copies()

    def finish(self) -> StoredBlock:
        """Return the rows added since the previous call, and reset the builder."""
        self._flush_copies()
        offsets = (
            np.concatenate([[0], *row_lengths]).cumsum().astype(np.uint32)
            for row_lengths in zip(*self._row_lengths, strict=True)
        )
        stop = self._buffer_length + (PADDING if self._block_type is PackedBlock else 0)
        chunk = self._block_type(
            self._first_row, *offsets, *(array[:stop] for array in self._buffers)
        )
        self._first_row, self._row_lengths = chunk.rows.stop, []
        self.n_rows = self.n_entries = self._buffer_length = 0
        return chunk

    def _flush_copies(self) -> None:
        self._pool.map(lambda task: copy_rows(*task), self._pending_copies)
        self._pending_copies = []
