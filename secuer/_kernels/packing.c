// Rows of counts as records of under two bytes an entry. Each row has a record of its own, so any
// row can be read alone. Genes and counts are below 2¹⁶. A record holds:
//
//   two numbers: that of its runs, and that of its large counts;
//   the low byte of each gene, and then each run's length and the high byte that its genes share;
//   four bits of each count, and then each large count's index and value.
//
// If compression saves no space, the header field is UNCOMPRESSED and each gene or count takes two
// bytes. Unpacking needs no branch or prefix sum within a row, so it vectorizes.
#include "simd.h"

#define UNCOMPRESSED 0xFFFF
#define RUN 32
typedef uint16_t word __attribute__((aligned(1)));

// Run boundaries are unpredictable, so a bit mask of 32 entries replaces a branch on each.
INLINE uint8_t *pack_genes(const uint32_t *genes, int64_t n, uint32_t *restrict ends, word *count,
                           uint8_t *restrict out) {
    int64_t n_ends = 0, n_runs = 0;
    for (int64_t first = 1; first < n; first += 32) {
        uint32_t bits = 0;
        for (uint32_t i = 0, length = MIN(32, n - first); i < length; i++)
            bits |= (uint32_t)((genes[first + i] ^ genes[first + i - 1]) > 255) << i;
        for (; bits; bits &= bits - 1) ends[n_ends++] = first + __builtin_ctz(bits);
    }
    ends[n_ends++] = n;
    if (n >= UNCOMPRESSED || 2 * (n_ends + n / RUN) >= n) {
        for (int64_t i = 0; i < n; i++) ((word *)out)[i] = genes[i];
        return *count = UNCOMPRESSED, out + 2 * n;
    }
    for (int64_t i = 0; i < n; i++) out[i] = genes[i];
    for (int64_t i = 0, end = 0; i < n; n_runs++) {
        const int64_t length = MIN(ends[end] - i, RUN);
        ((word *)(out + n))[n_runs] = (genes[i] & 0xFF00) | length;
        i += length, end += i == ends[end];
    }
    return *count = n_runs, out + n + 2 * n_runs;
}

// The first half of the counts takes the low four bits of each byte, and the rest the high ones.
INLINE uint8_t *pack_counts(const float *counts, int64_t n, uint32_t *restrict positions,
                            word *count, uint8_t *restrict out) {
    const int64_t half = (n + 1) / 2;
    int64_t n_large = 0;
    for (int64_t first = 0; first < n; first += 16) {
        int32_t any = first + 16 > n;
        if (!any)
            _Pragma("GCC unroll 1") for (int i = 0; i < 16; i++) any |= counts[first + i] > 15;
        for (int64_t i = first; any && i < MIN(first + 16, n); i++)
            positions[n_large] = i, n_large += counts[i] > 15;
    }
    if (n >= UNCOMPRESSED || half + 4 * n_large >= 2 * n) {
        for (int64_t i = 0; i < n; i++) ((word *)out)[i] = (int32_t)counts[i];
        return *count = UNCOMPRESSED, out + 2 * n;
    }
    for (int64_t i = 0; i < n / 2; i++)
        out[i] = ((int32_t)counts[i] & 15) | (int32_t)counts[half + i] << 4;
    if (n % 2) out[half - 1] = (int32_t)counts[half - 1] & 15;
    word *large = (word *)(out + half);
    for (int64_t i = 0; i < n_large; i++)
        large[2 * i] = positions[i], large[2 * i + 1] = (int32_t)counts[positions[i]];
    return *count = n_large, out + half + 4 * n_large;
}

// `records` has room for four bytes an entry and four a row, and `scratch` for a row and one more.
KERNEL void pack_rows(const uint32_t *indptr, const uint32_t *indices, const float *data,
                      int64_t n_rows, uint32_t *scratch, uint32_t *starts, uint8_t *records) {
    uint8_t *out = records;
    for (int64_t row = *starts = 0; row < n_rows; starts[++row] = out - records) {
        const int64_t first = indptr[row], n = indptr[row + 1] - first;
        word *header = (word *)out;
        out = pack_genes(indices + first, n, scratch, header, out + 4);
        out = pack_counts(data + first, n, scratch, header + 1, out);
    }
}

// Every run is copied as if it were a whole one, so `records` and `genes` have RUN spare items.
KERNEL void unpack_rows(const uint32_t *indptr, const uint32_t *starts, const uint8_t *records,
                        const int64_t *rows, int64_t n_selected, uint16_t *restrict genes,
                        uint16_t *restrict counts) {
    typedef uint8_t bytes __attribute__((vector_size(RUN), aligned(1)));
    typedef uint16_t words __attribute__((vector_size(2 * RUN), aligned(1)));
    for (int64_t selected = 0; selected < n_selected; selected++) {
        const int64_t row = rows[selected], n = indptr[row + 1] - indptr[row], half = (n + 1) / 2;
        const int64_t next = rows[MIN(selected + 1, n_selected - 1)];
        for (int64_t byte = starts[next]; byte < starts[next + 1]; byte += 64)
            __builtin_prefetch(records + byte);
        const word *header = (const word *)(records + starts[row]);
        const int64_t n_runs = header[0], n_large = header[1];
        const uint8_t *in = (const uint8_t *)(header + 2);
        if (n_runs == UNCOMPRESSED) {
            memcpy(genes, in, 2 * n), in += 2 * n;
        } else {
            for (int64_t run_index = 0, i = 0; run_index < n_runs; run_index++) {
                const uint16_t run = ((const word *)(in + n))[run_index], high = run & 0xFF00;
                *(words *)(genes + i) = __builtin_convertvector(*(bytes *)(in + i), words) | high;
                i += run & 0xFF;
            }
            in += n + 2 * n_runs;
        }
        if (n_large == UNCOMPRESSED) {
            memcpy(counts, in, 2 * n);
        } else {
            const word *large = (const word *)(in + half);
            for (int64_t i = 0; i < half; i++) counts[i] = in[i] & 15;
            for (int64_t i = 0; i < n / 2; i++) counts[half + i] = in[i] >> 4;
            for (int64_t i = 0; i < n_large; i++) counts[large[2 * i]] = large[2 * i + 1];
        }
        genes += n, counts += n;
    }
}
