#include "design/screen.h"

#include <cmath>

#include "base/linear.h"

namespace dantzig {
namespace {

using Floats = float __attribute__((vector_size(kVectorBytes)));
using Words = uint32_t __attribute__((vector_size(kVectorBytes)));
using HalfFloats = float __attribute__((vector_size(kVectorBytes / 2)));
using HalfWords = uint32_t __attribute__((vector_size(kVectorBytes / 2)));

// A row of a panel is two vectors of words. Their upper halves hold the first half of its columns.
constexpr int kFloats = 2 * kWidth, kPanelWords = 2 * kFloats, kPanelColumns = 2 * kPanelWords;
constexpr uint32_t kUpper = 0xffff0000u, kRounding = 0x8000u;
// The rows of the matrix that are read side by side.
constexpr int kTogether = 8;

template <class T>
void copy_tile(const T* from, size_t stride, int rows, const double* factors, double* squares,
               uint32_t* to) {
  for (int at = 0; at < kPanelWords; at += kWidth) {
    const int far = at + kPanelWords;
    const Vec upper_factor = load(factors + at), lower_factor = load(factors + far);
    Vec upper_sum = load(squares + at), lower_sum = load(squares + far);
    for (int i = 0; i < rows; i++) {
      const Vec upper = load(from + i * stride + at) * upper_factor;
      const Vec lower = load(from + i * stride + far) * lower_factor;
      upper_sum += upper * upper;
      lower_sum += lower * lower;
      const HalfWords high = (HalfWords) __builtin_convertvector(upper, HalfFloats) + kRounding;
      const HalfWords low = (HalfWords) __builtin_convertvector(lower, HalfFloats) + kRounding;
      store(to + i * kPanelWords + at, (high & kUpper) | (low >> 16));
    }
    store(squares + at, upper_sum);
    store(squares + far, lower_sum);
  }
}

}  // namespace

Screen::Screen(const Tensor& matrix, const double* factors, double* squares, ThreadPool& pool)
    : rows_(matrix.shape[0]),
      columns_(matrix.shape[1] * (matrix.is_complex() ? 2 : 1)),
      panels_((columns_ + kPanelColumns - 1) / kPanelColumns),
      words_(static_cast<size_t>(panels_) * rows_ * kPanelWords) {
  Array all_factors(panels_ * kPanelColumns), all_squares(panels_ * kPanelColumns);
  std::copy_n(factors, columns_, all_factors.data());
  if (matrix.is_single()) {
    copy(static_cast<const float*>(matrix.data), all_factors, all_squares, pool);
  } else {
    copy(static_cast<const double*>(matrix.data), all_factors, all_squares, pool);
  }
  std::copy_n(all_squares.data(), columns_, squares);
}

template <class T>
void Screen::copy(const T* matrix, const double* factors, double* squares, ThreadPool& pool) {
  pool.split(panels_, 1, 2.0 * rows_ * columns_, [&](int from, int to) {
    for (int first = 0; first < rows_; first += kTogether) {
      const int rows = std::min(kTogether, rows_ - first);
      for (int panel = from; panel < to; panel++) {
        const int at = panel * kPanelColumns;
        const T* tile = matrix + static_cast<size_t>(first) * columns_ + at;
        uint32_t* words = words_.get() + (static_cast<size_t>(panel) * rows_ + first) * kPanelWords;
        if (at + kPanelColumns <= columns_) {
          copy_tile(tile, columns_, rows, factors + at, squares + at, words);
          continue;
        }
        T filled[kTogether][kPanelColumns] = {};
        for (int i = 0; i < rows; i++) {
          std::copy_n(tile + static_cast<size_t>(i) * columns_, columns_ - at, filled[i]);
        }
        copy_tile(&filled[0][0], kPanelColumns, rows, factors + at, squares + at, words);
      }
    }
  });
}

template <int R>
void Screen::multiply(ThreadPool& pool, const double* const* vectors,
                      double* const* products) const {
  // Each vector is scaled into the range of floats.
  double scales[R];
  std::vector<float> factors(static_cast<size_t>(R) * rows_);
  for (int r = 0; r < R; r++) {
    scales[r] = std::max(max_magnitude(vectors[r], rows_), kTiny);
    const double inverse = 1 / scales[r];
    for (int i = 0; i < rows_; i++) factors[R * i + r] = vectors[r][i] * inverse;
  }
  pool.split(panels_, 1, R / 8.0 * rows_ * columns_, [&](int from, int to) {
    for (int panel = from; panel < to; panel++) {
      const uint32_t* words = words_.get() + static_cast<size_t>(panel) * rows_ * kPanelWords;
      Floats sums[R][4] = {};
      for (int i = 0; i < rows_; i++, words += kPanelWords) {
        for (int half = 0; half < 2; half++) {
          const Words both = load_as<Words>(words + half * kFloats);
          for (int r = 0; r < R; r++) {
            sums[r][half] += factors[R * i + r] * (Floats)(both & kUpper);
            sums[r][2 + half] += factors[R * i + r] * (Floats)(both << 16);
          }
        }
      }
      const int at = panel * kPanelColumns, count = std::min(kPanelColumns, columns_ - at);
      for (int r = 0; r < R; r++) {
        float entries[kPanelColumns];
        for (int t = 0; t < 4; t++) store(entries + t * kFloats, sums[r][t]);
        for (int j = 0; j < count; j++) products[r][at + j] = scales[r] * entries[j];
      }
    }
  });
}

void Screen::multiply(ThreadPool& pool, int count, const double* const* vectors,
                      double* const* products) const {
  count == 2 ? multiply<2>(pool, vectors, products) : multiply<4>(pool, vectors, products);
}

}  // namespace dantzig
