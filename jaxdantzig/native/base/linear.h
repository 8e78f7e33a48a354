// Dense linear algebra on rows that are given by pointers, so that no subset needs a copy.
//
// Lengths are padded (see `padded`), and the entries in the padding are zeros. Everything is made
// of two kernels: `combine`, which is bound by memory, and `dots`, which is bound by arithmetic.
#pragma once

#include <array>
#include <vector>

#include "base/arrays.h"
#include "base/thread_pool.h"

namespace dantzig {

using Rows = std::vector<const double*>;

// The first `count` rows of a matrix.
inline Rows first_rows(const Matrix& matrix, int count) {
  Rows rows(count);
  for (int i = 0; i < count; i++) rows[i] = matrix[i];
  return rows;
}

inline double dot(const double* a, const double* b, int length) {
  Vec even{}, odd{};
  int i = 0;
  for (; i + kWidth < length; i += 2 * kWidth) {
    even += load(a + i) * load(b + i);
    odd += load(a + i + kWidth) * load(b + i + kWidth);
  }
  if (i < length) even += load(a + i) * load(b + i);
  return total(even + odd);
}

// y += factor * x.
inline void add_multiple(double factor, const double* x, double* y, int length) {
  for (int i = 0; i < length; i += kWidth) store(y + i, load(y + i) + factor * load(x + i));
}

inline double max_magnitude(const double* x, int length) {
  Vec top{};
  for (int i = 0; i < length; i += kWidth) top = larger(top, magnitude(load(x + i)));
  return largest(top);
}

namespace detail {

template <int Wide, size_t R, class Row>
inline void combine_tile(const Row& row, int first, int last, int at,
                         const std::array<const double*, R>& factors,
                         const std::array<double*, R>& sums) {
  Vec sum[R][Wide];
  for (size_t r = 0; r < R; r++) {
    for (int t = 0; t < Wide; t++) sum[r][t] = first ? load(sums[r] + at + t * kWidth) : Vec{};
  }
  for (int m = first; m < last; m++) {
    const auto* entries = row(m) + at;
    for (int t = 0; t < Wide; t++) {
      const Vec entry = load(entries + t * kWidth);
      for (size_t r = 0; r < R; r++) sum[r][t] += factors[r][m] * entry;
    }
  }
  for (size_t r = 0; r < R; r++) {
    for (int t = 0; t < Wide; t++) store(sums[r] + at + t * kWidth, sum[r][t]);
  }
}

}  // namespace detail

// sums[r] = the sum over m < count of factors[r][m] * row(m), for R sums in one pass.
template <size_t R, class Row>
void combine(ThreadPool& pool, const Row& row, int count, int length,
             const std::array<const double*, R>& factors, const std::array<double*, R>& sums) {
  constexpr int kWide = R < 4 || kWidth == 8 ? 4 : 2;  // As many sums as the registers hold.
  // Rows that are read side by side. More save loads and stores of the sums, but beyond the cache
  // the prefetcher follows only so many.
  constexpr double kCachedEntries = 1e5;
  const double work = static_cast<double>(count) * length;
  const int together = work < kCachedEntries ? 32 : 8;
  pool.split(length, kWide * kPadding, work, [&](int from, int to) {
    for (int first = 0; first == 0 || first < count; first += together) {
      const int last = std::min(count, first + together);
      int at = from;
      for (; at + kWide * kWidth <= to; at += kWide * kWidth) {
        detail::combine_tile<kWide>(row, first, last, at, factors, sums);
      }
      for (; at + kWidth < to; at += 2 * kWidth) {
        detail::combine_tile<2>(row, first, last, at, factors, sums);
      }
      if (at < to) detail::combine_tile<1>(row, first, last, at, factors, sums);
    }
  });
}

// sum = the sum over m < count of factors[m] * matrix[m].
inline void combine(ThreadPool& pool, const Matrix& matrix, int count, int length,
                    const double* factors, double* sum) {
  combine<1>(pool, [&](int m) { return matrix[m]; }, count, length, {factors}, {sum});
}

// product[i] = dot(matrix[i], x) for i < count.
void multiply(ThreadPool& pool, const Matrix& matrix, int count, int length, const double* x,
              double* product);

// out[i][j] = dot(rows[i], columns[j]), at least wherever i >= j / slope.
void dots(ThreadPool& pool, const Rows& rows, const Rows& columns, int length, int slope,
          const Matrix& out);

// The lower triangle of out[i][j] = dot(rows[i], rows[j]).
inline void lower_gram(ThreadPool& pool, const Rows& rows, int length, const Matrix& out) {
  dots(pool, rows, rows, length, 1, out);
}

// Replace the lower triangle of a positive semidefinite matrix by its Cholesky factor L, and the
// rest by zeros. Where rounding leaves no positive pivot, that unknown is fixed at zero.
void cholesky(ThreadPool& pool, const Matrix& matrix, int size);

// Replace x by (L L^T)^-1 x.
void cholesky_solve(const Matrix& factor, int size, double* x);

// The columns that are multiplied or factorised at a time.
constexpr int kStrip = 24;

// Replace the first `count` rows of `matrix` by their products with L^-T. Its width must be rounded
// up to whole strips, and so must both sizes of the factor.
void divide_by_transpose(ThreadPool& pool, const Matrix& factor, int size, const Matrix& matrix,
                         int count);

// Add (L L^T)^-1 to the lower triangle of `sum`. The three matrices must be square, with a size
// that is rounded up to whole strips.
void add_inverse(ThreadPool& pool, const Matrix& factor, int size, const Matrix& scratch,
                 const Matrix& sum);

// The indices, in order, of the `most` highest scores among those above `least`.
std::vector<int> highest_entries(const double* scores, int size, int most, double least);

// Transpose the leading square in place.
void transpose(const Matrix& matrix, int size);

// Copy the transpose of the leading `rows` x `columns` entries.
void transpose_into(ThreadPool& pool, const Matrix& from, int rows, int columns, const Matrix& to);

}  // namespace dantzig
