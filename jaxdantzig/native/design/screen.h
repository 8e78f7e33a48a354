// A copy of a matrix in bfloat16, for the passes that only look for the atoms worth a closer look.
// It is a quarter of the size of doubles, and such passes are bound by memory.
#pragma once

#include "base/batch.h"

namespace dantzig {

class Screen {
 public:
  // A product with a column has an error of at most this times the two norms.
  static constexpr double kError = 1.01 / 256;

  // The copy of a matrix with its columns multiplied by `factors`. A complex matrix counts as a
  // real one with twice the columns. Also gives the squared norms of the columns, at full
  // precision.
  Screen(const Tensor& matrix, const double* factors, double* squares, ThreadPool& pool);

  // products[r] = vectors[r] times the copy, for `count` vectors, which is 2 or 4.
  void multiply(ThreadPool& pool, int count, const double* const* vectors,
                double* const* products) const;

 private:
  template <class T>
  void copy(const T* matrix, const double* factors, double* squares, ThreadPool& pool);
  template <int R>
  void multiply(ThreadPool& pool, const double* const* vectors, double* const* products) const;

  int rows_, columns_, panels_;
  // Panels of columns, one after the other, each row by row. A word holds two entries.
  Memory<uint32_t> words_;
};

}  // namespace dantzig
