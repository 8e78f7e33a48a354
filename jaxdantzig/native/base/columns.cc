#include "base/columns.h"

#include "base/linear.h"

namespace dantzig {
namespace {

template <class Work>
void with_entries(const Tensor& matrix, const Work& work) {
  if (matrix.is_single()) return work(static_cast<const float*>(matrix.data));
  work(static_cast<const double*>(matrix.data));
}

template <size_t R, class T>
void pass(ThreadPool& pool, const T* entries, int n, int width,
          const std::array<const double*, R>& vectors, const std::array<double*, R>& sums) {
  const int whole = width / kPadding * kPadding;
  const auto row = [&](int i) { return entries + static_cast<size_t>(i) * width; };
  combine<R>(pool, row, n, whole, vectors, sums);
  for (size_t r = 0; r < R; r++) {
    std::fill(sums[r] + whole, sums[r] + width, 0.0);
    for (int i = 0; whole < width && i < n; i++) {
      for (int j = whole; j < width; j++) sums[r][j] += vectors[r][i] * row(i)[j];
    }
  }
}

}  // namespace

void gather_columns(ThreadPool& pool, const Tensor& matrix, const double* factors,
                    const std::vector<int>& columns, const std::vector<double*>& rows,
                    bool as_complex) {
  const int n = matrix.shape[0], half = padded(n), count = columns.size();
  const int parts = matrix.is_complex() ? 2 : 1;
  const size_t stride = parts * matrix.shape[1];
  with_entries(matrix, [&](const auto* entries) {
    // A few rows of the matrix at a time fill a cache line of each copy.
    pool.split(n, kPadding, 1.0 * kColumnCost * n * count, [&](int from, int to) {
      for (int first = from; first < to; first += kPadding) {
        const int last = std::min(to, first + kPadding);
        for (int t = 0; t < count; t++) {
          const double factor = factors[columns[t]];
          const auto* entry = entries + first * stride + parts * columns[t];
          for (int i = first; i < last; i++, entry += stride) {
            if (i + kPadding < n) __builtin_prefetch(entry + kPadding * stride, 0, 2);
            rows[t][i] = factor * entry[0];
            if (as_complex) rows[t][half + i] = parts == 2 ? factor * entry[1] : 0;
          }
        }
      }
    });
  });
}

void select_columns(ThreadPool& pool, const Tensor& matrix, const std::vector<int>& columns,
                    const double* factors, const Matrix& part) {
  const int n = matrix.shape[0], count = columns.size();
  with_entries(matrix, [&](const auto* entries) {
    pool.split(n, 1, 4.0 * n * count, [&](int from, int to) {
      for (int i = from; i < to; i++) {
        const auto* row = entries + i * matrix.shape[1];
        double* __restrict copy = part[i];
        for (int t = 0; t < count; t++) copy[t] = factors[t] * row[columns[t]];
      }
    });
  });
}

void times_matrix(ThreadPool& pool, const Tensor& matrix, int count, const double* const* vectors,
                  double* const* sums) {
  const int n = matrix.shape[0], width = matrix.shape[1] * (matrix.is_complex() ? 2 : 1);
  with_entries(matrix, [&](const auto* entries) {
    int r = 0;
    for (; r + 1 < count; r += 2) {
      pass<2>(pool, entries, n, width, {vectors[r], vectors[r + 1]}, {sums[r], sums[r + 1]});
    }
    if (r < count) pass<1>(pool, entries, n, width, {vectors[r]}, {sums[r]});
  });
}

}  // namespace dantzig
