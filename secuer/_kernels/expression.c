// Loops over one CSR block. Indices take 2 or 4 bytes, and values 1 or 2 (counts) or 4 (float32),
// so that a packed block is never copied out to wider types.
#include "simd.h"

INLINE int64_t load_gene(const uint8_t *indices, int64_t size, int64_t entry) {
    return size == 2 ? ((const uint16_t *)indices)[entry] : ((const uint32_t *)indices)[entry];
}

INLINE float load_value(const uint8_t *data, int64_t size, int64_t entry) {
    if (size == 4) return ((const float *)data)[entry];
    return size == 1 ? data[entry] : ((const uint16_t *)data)[entry];
}

#define GENE(entry) load_gene(indices, index_size, entry)
#define VALUE(entry) load_value(data, value_size, entry)
#define EACH_ENTRY(row) \
    for (int64_t entry = indptr[row], stop = indptr[row + 1]; entry < stop; entry++)

// Compiles the statement once for each common pair of sizes, which takes their tests out of it.
#define WITH_SIZES(indices_, values_, ...) \
    if (index_size == indices_ && value_size == values_) { \
        const int64_t index_size = indices_, value_size = values_; \
        __VA_ARGS__ \
    } else
#define SPECIALIZED(...) \
    WITH_SIZES(2, 1, __VA_ARGS__) WITH_SIZES(2, 2, __VA_ARGS__) \
    WITH_SIZES(2, 4, __VA_ARGS__) WITH_SIZES(4, 4, __VA_ARGS__) { __VA_ARGS__ }

typedef double pair __attribute__((vector_size(16), aligned(8)));
typedef double quad __attribute__((vector_size(32), aligned(8)));

// Eight accumulators break the dependency chain of the additions.
KERNEL int64_t compute_cell_statistics(const uint32_t *indptr, const float *data, int64_t n_rows,
                                       double *totals, int64_t *detected) {
    int64_t fractional = 0;
    for (int64_t row = 0; row < n_rows; row++) {
        const float *values = data + indptr[row];
        const int64_t n = indptr[row + 1] - indptr[row];
        uint32_t count = 0, n_fractional = 0;
        for (int64_t i = 0; i < n; i++) {
            const float size = fabsf(values[i]);  // adding 2²³ rounds to an integer
            count += size != 0;
            n_fractional += !(size >= 0x1p23f) & ((size + 0x1p23f) - 0x1p23f != size);
        }
        double sums[8] = {0}, total = 0;
        for (int64_t i = 0; i + 8 <= n; i += 8)
            for (int j = 0; j < 8; j++) sums[j] += values[i + j];
        for (int64_t i = n - n % 8; i < n; i++) total += values[i];
        for (int j = 0; j < 8; j++) total += sums[j];
        totals[row] = total, detected[row] = count, fractional += n_fractional;
    }
    return fractional;
}

// Compares bit patterns: the most negative float is the unsigned maximum, the most positive the
// signed one.
KERNEL void find_value_range(const uint32_t *bits, int64_t n, uint32_t *bounds) {
    uint32_t low = 0;
    int32_t high = 0;
    for (int64_t i = 0; i < n; i++) low = MAX(low, bits[i]), high = MAX(high, (int32_t)bits[i]);
    bounds[0] = low, bounds[1] = high;
}

// Few genes are in the mask, so the branch is well predicted. Mitochondrial genes are adjacent, so
// the range check skips most runs of entries.
#define RUN 64

KERNEL void sum_masked_genes(const uint32_t *indptr, const uint8_t *indices, int64_t index_size,
                             const uint8_t *data, int64_t value_size, int64_t n_rows,
                             const bool *gene_mask, uint32_t low, uint32_t high, double *totals) {
    SPECIALIZED(for (int64_t row = 0; row < n_rows; row++) {
        double total = 0;
        for (int64_t first = indptr[row], stop = indptr[row + 1]; first < stop; first += RUN) {
            uint32_t within = first + RUN > stop;
            if (!within)
                for (int i = 0; i < RUN; i++)
                    within |= (uint32_t)GENE(first + i) - low <= high - low;
            const int64_t end = within ? MIN(first + RUN, stop) : first;
            _Pragma("GCC unroll 4") for (int64_t entry = first; entry < end; entry++)
                if (__builtin_expect(gene_mask[GENE(entry)], 0)) total += VALUE(entry);
        }
        totals[row] = total;
    })
}

// A gene's four sums are adjacent and updated as one vector.
KERNEL void compute_gene_statistics(const uint32_t *indptr, const uint8_t *indices,
                                    int64_t index_size, const uint8_t *data, int64_t value_size,
                                    int64_t n_rows, const bool *row_mask, const double *factors,
                                    double *restrict sums) {
    SPECIALIZED(for (int64_t row = 0; row < n_rows; row++) {
        const double factor = factors[row];
        const quad linear = {1, 0, factor, 0}, square = {0, 0, 0, factor * factor};
        if (row_mask[row]) EACH_ENTRY(row) {
            const double value = VALUE(entry);
            if (__builtin_expect(value != 0, 1))
                ((quad *)sums)[GENE(entry)] += (square * value + linear) * value + (quad){0, 1};
        }
    })
}

KERNEL void compute_gene_moments(const uint32_t *indptr, const uint8_t *indices, int64_t index_size,
                                 const uint8_t *data, int64_t value_size, int64_t n_rows,
                                 const double *factors, double *restrict sums) {
    SPECIALIZED(for (int64_t row = 0; row < n_rows; row++) {
        const double factor = factors[row];
        if (factor != 0) EACH_ENTRY(row) {
            const double value = VALUE(entry) * factor;
            ((pair *)sums)[GENE(entry)] += (pair){value, value * value};
        }
    })
}

// Most counts are small, so each cell's logarithms come from a lookup table.
#define TABLE_SIZE 16

// The retained entries are unpredictable, so a bit mask of RUN entries replaces a branch on each.
// Rows with descending gene indices are reversed.
KERNEL int64_t extract_submatrix(const uint32_t *indptr, const uint8_t *indices, int64_t index_size,
                                 const uint8_t *data, int64_t value_size, const int64_t *rows,
                                 int64_t n_selected, const double *factors, const int32_t *columns,
                                 const bool *is_retained, bool logged,
                                 uint32_t *restrict entry_indices, uint32_t *restrict new_indptr,
                                 uint32_t *restrict new_indices, float *restrict new_data) {
    int64_t cursor = *new_indptr = 0;
    SPECIALIZED(for (int64_t selected = 0; selected < n_selected; selected++) {
        const int64_t row = rows[selected];
        const float factor = factors[row];
        int64_t n = 0;
        for (int64_t first = indptr[row], stop = indptr[row + 1]; first < stop; first += RUN) {
            uint64_t bits = 0;
            _Pragma("GCC unroll 8") for (int64_t entry = MIN(first + RUN, stop); entry-- > first;)
                bits = 2 * bits + is_retained[GENE(entry)];
            for (; bits; bits &= bits - 1) entry_indices[n++] = first + __builtin_ctzll(bits);
        }
        const bool is_descending = n > 1 && GENE(entry_indices[0]) > GENE(entry_indices[n - 1]);
        float logs[TABLE_SIZE];
        const int table_size = logged && value_size < 4 && n > 2 * TABLE_SIZE ? TABLE_SIZE : 0;
        for (int count = 0; count < table_size; count++) logs[count] = log1pf(count * factor);
        for (int64_t i = 0; i < n; i++, cursor++) {
            const int64_t entry = entry_indices[is_descending ? n - 1 - i : i];
            new_indices[cursor] = columns[GENE(entry)];
            const float count = VALUE(entry);
            if (value_size < 4 && count < table_size) new_data[cursor] = logs[(int)count];
            else new_data[cursor] = logged ? log1pf(count * factor) : count * factor;
        }
        *++new_indptr = cursor;
    })
    return cursor;
}

// Copies `rows` to uint32 indices and float32 values, reversing descending rows. Returns whether
// all rows are then sorted.
KERNEL bool widen_rows(const uint32_t *indptr, const uint8_t *indices, int64_t index_size,
                       const uint8_t *data, int64_t value_size, const int64_t *rows,
                       int64_t n_selected, uint32_t *restrict genes, float *restrict values) {
    uint32_t is_unsorted = 0;
    SPECIALIZED(for (int64_t selected = 0; selected < n_selected; selected++) {
        const int64_t first = indptr[rows[selected]], n = indptr[rows[selected] + 1] - first;
        const int64_t last = first + n - 1;
        if (n > 1 && GENE(first) > GENE(last))
            for (int64_t i = 0; i < n; i++) genes[i] = GENE(last - i), values[i] = VALUE(last - i);
        else
            for (int64_t i = 0; i < n; i++)
                genes[i] = GENE(first + i), values[i] = VALUE(first + i);
        for (int64_t i = 1; i < n; i++) is_unsorted |= genes[i] < genes[i - 1];
        genes += n, values += n;
    })
    return !is_unsorted;
}

// Concatenates `rows` of one entry array whose items have `size` bytes.
KERNEL void copy_rows(const uint32_t *indptr, const uint8_t *entries, int64_t size,
                      const int64_t *rows, int64_t n_selected, uint8_t *restrict copy) {
    for (int64_t i = 0; i < n_selected; i++) {
        const int64_t length = (indptr[rows[i] + 1] - indptr[rows[i]]) * size;
        memcpy(copy, entries + indptr[rows[i]] * size, length);
        copy += length;
    }
}

KERNEL void add_group_sums(const uint32_t *indptr, const uint8_t *indices, int64_t index_size,
                           const uint8_t *data, int64_t value_size, const int64_t *rows,
                           int64_t n_selected, const double *factors, bool logged,
                           double *restrict sums) {
    SPECIALIZED(for (int64_t i = 0; i < n_selected; i++) {
        const int64_t row = rows[i];
        const float factor = factors[row];
        quad terms[TABLE_SIZE];
        for (int count = 0; value_size < 4 && count < TABLE_SIZE; count++) {
            const double value = logged ? log1pf(count * factor) : count * factor;
            terms[count] = (quad){value, value * value, value > 0, count};
        }
        EACH_ENTRY(row) {
            const float count = VALUE(entry);
            quad *gene = (quad *)sums + GENE(entry);
            if (value_size < 4 && count < TABLE_SIZE) {
                *gene += terms[(int)count];
            } else {
                const double value = logged ? log1pf(count * factor) : count * factor;
                *gene += (quad){value, value * value, value > 0, count};
            }
        }
    })
}
