#include "base/linear.h"

#include <cmath>
#include <numeric>

namespace dantzig {
namespace {

// A tile of dot products fills the vector registers: 32 of them with AVX-512, else 16.
constexpr int kTileLeft = kWidth == 8 ? 4 : 3;
constexpr int kTileRight = kWidth == 8 ? 6 : 4;
// The left rows of a tile, this long, stay in the first cache, and a panel of rows in the second.
constexpr int kMostLength = 768;
constexpr int kPanel = 48;
// `dots` does about this many products in the time that `combine` reads one entry.
constexpr double kProductsPerEntry = 2;

using Tile = double[kTileLeft][kTileRight];

void dot_tile(const double* const* left, const double* const* right, int from, int to, Tile& out) {
  Vec sum[kTileLeft][kTileRight] = {};
  for (int at = from; at < to; at += kWidth) {
    Vec entries[kTileLeft];
    for (int i = 0; i < kTileLeft; i++) entries[i] = load(left[i] + at);
    for (int j = 0; j < kTileRight; j++) {
      Vec entry = load(right[j] + at);
#if defined(__AVX2__)
      // Otherwise the compiler reads the entry again for each product.
      asm("" : "+v"(entry));
#endif
      for (int i = 0; i < kTileLeft; i++) sum[i][j] += entries[i] * entry;
    }
  }
#pragma GCC unroll 8
  for (int i = 0; i < kTileLeft; i++) {
#pragma GCC unroll 8
    for (int j = 0; j < kTileRight; j++) out[i][j] = total(sum[i][j]);
  }
}

// Call take(i, j, part, is_first) with the parts of dot(left[i], right[j]), for j < needed(i).
template <class Needed, class Take>
void dot_panel(const double* const* left, int left_count, const double* const* right,
               int right_count, int length, const Needed& needed, const Take& take) {
  const int pieces = std::max(1, (length + kMostLength - 1) / kMostLength);
  const int piece = padded((length + pieces - 1) / pieces);
  for (int from = 0; from == 0 || from < length; from += std::max(piece, 1)) {
    for (int i0 = 0; i0 < left_count; i0 += kTileLeft) {
      const int rows = std::min(kTileLeft, left_count - i0);
      const int end = std::min(right_count, needed(i0 + rows - 1));
      const double* lefts[kTileLeft];
      for (int i = 0; i < kTileLeft; i++) lefts[i] = left[i0 + std::min(i, rows - 1)];
      for (int j0 = 0; j0 < end; j0 += kTileRight) {
        const int columns = std::min(kTileRight, end - j0);
        const double* rights[kTileRight];
        for (int j = 0; j < kTileRight; j++) rights[j] = right[j0 + std::min(j, columns - 1)];
        Tile tile;
        dot_tile(lefts, rights, from, std::min(length, from + piece), tile);
        for (int i = 0; i < rows; i++) {
          for (int j = 0; j < columns; j++) take(i0 + i, j0 + j, tile[i][j], from == 0);
        }
      }
    }
  }
}

// The columns that `cholesky` factorises at a time.
constexpr int kStrip = 24;

// Factorise the diagonal tile at `first`, and give the reciprocals of its pivots.
int factorise_tile(const Matrix& a, int first, int width, const double* least, double* inverse) {
  int fixed = 0;
  for (int i = 0; i < width; i++) {
    double* row = a[first + i] + first;
    for (int j = 0; j <= i; j++) {
      const double* above = a[first + j] + first;
      const double rest = row[j] - std::inner_product(row, row + j, above, 0.0);
      if (j < i) {
        row[j] = rest * inverse[j];
      } else if (rest > least[first + i]) {
        row[i] = std::sqrt(rest);
      } else {
        row[i] = std::sqrt(std::numeric_limits<double>::max());
        fixed++;
      }
    }
    inverse[i] = 1 / row[i];
  }
  return fixed;
}

// Divide the strip's part of rows `from` to `to` by the diagonal tile, a vector of rows at a time.
void divide_rows(const Matrix& a, int first, const double* inverse, int from, int to) {
  for (int i0 = from; i0 < to; i0 += kWidth) {
    const int rows = std::min(kWidth, to - i0);
    Vec x[kStrip] = {};
    for (int i = 0; i < rows; i++) {
      for (int j = 0; j < kStrip; j++) x[j][i] = a[i0 + i][first + j];
    }
#pragma GCC unroll 24
    for (int j = 0; j < kStrip; j++) {
      const double* above = a[first + j] + first;
#pragma GCC unroll 24
      for (int t = 0; t < j; t++) x[j] -= above[t] * x[t];
      x[j] *= inverse[j];
    }
    for (int i = 0; i < rows; i++) {
      for (int j = 0; j < kStrip; j++) a[i0 + i][first + j] = x[j][i];
    }
  }
}

}  // namespace

void multiply(ThreadPool& pool, const Matrix& matrix, int count, int length, const double* x,
              double* product) {
  pool.split(count, kPadding, static_cast<double>(count) * length, [&](int from, int to) {
    for (int i = from; i < to; i++) product[i] = dot(matrix[i], x, length);
  });
}

void dots(ThreadPool& pool, const Rows& left, const Rows& right, int length,
          const std::vector<int>& needed, const Matrix& out) {
  const int rows = left.size(), columns = right.size();
  const double work = static_cast<double>(rows) * columns * length / kProductsPerEntry;
  pool.run((columns + kPanel - 1) / kPanel, work, [&](int panel) {
    const int first = panel * kPanel;
    dot_panel(
        left.data(), rows, right.data() + first, std::min(kPanel, columns - first), length,
        [&](int i) { return (needed.empty() ? columns : needed[i]) - first; },
        [&](int i, int j, double part, bool is_first) {
          double& entry = out[i][first + j];
          entry = is_first ? part : entry + part;
        });
  });
}

void lower_gram(ThreadPool& pool, const Rows& rows, int length, const Matrix& out) {
  std::vector<int> needed(rows.size());
  std::iota(needed.begin(), needed.end(), 1);
  dots(pool, rows, rows, length, needed, out);
}

int cholesky(ThreadPool& pool, const Matrix& matrix, int size) {
  const Rows rows = first_rows(matrix, size);
  std::vector<double> least(size);
  for (int i = 0; i < size; i++) least[i] = kEpsilon * matrix[i][i];
  int fixed = 0;
  for (int first = 0; first < size; first += kStrip) {
    const int width = std::min(kStrip, size - first), below = size - first - width;
    const auto update = [&](int from, int to) {
      if (first == 0) return;
      dot_panel(
          rows.data() + from, to - from, rows.data() + first, width, first,
          [&](int) { return width; },
          [&](int i, int j, double part, bool) { matrix[from + i][first + j] -= part; });
    };
    double inverse[kStrip];
    update(first, first + width);
    fixed += factorise_tile(matrix, first, width, least.data(), inverse);
    const double work = static_cast<double>(below) * width * (first + width) / kProductsPerEntry;
    pool.split(below, kStrip, work, [&](int from, int to) {
      update(first + width + from, first + width + to);
      divide_rows(matrix, first, inverse, first + width + from, first + width + to);
    });
  }
  for (int i = 0; i < size; i++) std::fill(matrix[i] + i + 1, matrix[i] + padded(size), 0.0);
  return fixed;
}

void cholesky_solve(const Matrix& factor, int size, double* x) {
  for (int i = 0; i < size; i++) {
    const int whole = i / kPadding * kPadding;
    const double rest = std::inner_product(x + whole, x + i, factor[i] + whole, 0.0);
    x[i] = (x[i] - dot(factor[i], x, whole) - rest) / factor[i][i];
  }
  for (int i = size - 1; i >= 0; i--) {
    const double value = x[i] / factor[i][i];
    add_multiple(-value, factor[i], x, i);
    x[i] = value;
  }
}

void transpose(const Matrix& matrix, int size) {
  for (int i0 = 0; i0 < size; i0 += kPadding) {
    for (int j0 = 0; j0 <= i0; j0 += kPadding) {
      for (int i = i0; i < std::min(size, i0 + kPadding); i++) {
        for (int j = j0; j < std::min(i, j0 + kPadding); j++) std::swap(matrix[i][j], matrix[j][i]);
      }
    }
  }
}

}  // namespace dantzig
