// Reading a caller's dense matrix, which is row-major, unpadded, and of any floating type.
//
// A complex vector is held as its real parts and then, from the next padded index, its imaginary
// ones.
#pragma once

#include <vector>

#include "base/batch.h"

namespace dantzig {

// Reading an entry down a column takes about as long as reading this many along a row.
constexpr int kColumnCost = 16;

// Copy column columns[t], times its entry of `factors`, into rows[t], as a complex vector if asked.
void gather_columns(ThreadPool& pool, const Tensor& matrix, const double* factors,
                    const std::vector<int>& columns, const std::vector<double*>& rows,
                    bool as_complex);

// Copy column columns[t] of a real matrix, times factors[t], into column t of `part`.
void select_columns(ThreadPool& pool, const Tensor& matrix, const std::vector<int>& columns,
                    const double* factors, const Matrix& part);

// sums[r] = vectors[r] times the matrix, for `count` real vectors. A complex matrix counts as a
// real one with twice the columns.
void times_matrix(ThreadPool& pool, const Tensor& matrix, int count, const double* const* vectors,
                  double* const* sums);

// <column j, v>, from the sums that the real and the imaginary part of v gave.
inline Complex joined(const Tensor& matrix, const double* re, const double* im, int j) {
  if (!matrix.is_complex()) return {re[j], im[j]};
  return {re[2 * j] + im[2 * j + 1], im[2 * j] - re[2 * j + 1]};
}

}  // namespace dantzig
