#include "base/linear.h"

#include <cmath>
#include <numeric>

namespace dantzig {
namespace {

// A tile of products fills the vector registers: 32 of them with AVX-512, else 16.
constexpr int kTileRows = kWidth == 8 ? 8 : 4, kTileVectors = 3;
// A packed strip of this length stays in the first cache.
constexpr int kMostLength = 192;
// The rows of one task. More share the packing of a strip, and fewer give more threads work.
constexpr int kTaskRows = 512;
// The rows of a task in a triangular product, with the same trade.
constexpr int kRows = 4 * kStrip;
// `dots` does about this many products in the time that `combine` reads one entry.
constexpr double kProductsPerEntry = 2;

// A part of a matrix product, for the rows `top` to `bottom` and the columns of one strip.
struct Product {
  int top, bottom, first, width;
  int from, to;  // The entries of the rows and columns that are multiplied.
  double sign;
};

// This is the inner kernel of Goto and van de Geijn: a sum of outer products in the registers.
template <int Vectors>
void add_tile(const double* const* rows, const double* packed, int length, int count,
              double* const* out) {
  Vec sum[kTileRows][Vectors] = {};
  for (int at = 0; at < length; at++, packed += kStrip) {
    for (int i = 0; i < kTileRows; i++) {
      for (int j = 0; j < Vectors; j++) sum[i][j] += rows[i][at] * load(packed + j * kWidth);
    }
  }
#pragma GCC unroll 8
  for (int i = 0; i < kTileRows; i++) {
    if (i == count) break;
#pragma GCC unroll 3
    for (int j = 0; j < Vectors; j++)
      store(out[i] + j * kWidth, load(out[i] + j * kWidth) + sum[i][j]);
  }
}

// out[i][j] += sign * dot(rows[i], columns[j]).
void add_product(const Rows& rows, const Rows& columns, const Product& p, const Matrix& out) {
  alignas(kVectorBytes) double packed[kMostLength][kStrip];
  const int pieces = (p.to - p.from) / (kMostLength + 1) + 1;
  const int piece = std::min(kMostLength, padded((p.to - p.from) / pieces + 1));
  for (int from = p.from; from < p.to; from += piece) {
    const int length = std::min(piece, p.to - from);
    for (int j = 0; j < p.width; j += kWidth) {
      const double* entries[kWidth];
      Vec signs;
      for (int t = 0; t < kWidth; t++) {
        entries[t] = columns[p.first + std::min(j + t, p.width - 1)] + from;
        signs[t] = j + t < p.width ? p.sign : 0;
      }
      for (int at = 0; at < length; at++) {
        Vec across;
        for (int t = 0; t < kWidth; t++) across[t] = entries[t][at];
        store(packed[at] + j, signs * across);
      }
    }
    for (int top = p.top; top < p.bottom; top += kTileRows) {
      const int count = std::min(kTileRows, p.bottom - top);
      for (int j = 0; j < p.width; j += kTileVectors * kWidth) {
        const double* left[kTileRows];
        double* sums[kTileRows];
        for (int i = 0; i < kTileRows; i++) {
          left[i] = rows[top + std::min(i, count - 1)] + from;
          sums[i] = out[top + std::min(i, count - 1)] + p.first + j;
        }
        const int rest = p.width - j;
        const auto add = rest > 2 * kWidth ? add_tile<3>
                         : rest > kWidth   ? add_tile<2>
                                           : add_tile<1>;
        add(left, packed[0] + j, length, count, sums);
      }
    }
  }
}

// Factorise the diagonal tile at `first`, and give the reciprocals of its pivots.
void factorise_tile(const Matrix& a, int first, int width, const double* least, double* inverse) {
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
      }
    }
    inverse[i] = 1 / row[i];
  }
}

// Divide the strip's part of rows `from` to `to` of `a` by the factor's diagonal tile, a vector of
// rows at a time.
void divide_rows(const Matrix& factor, const Matrix& a, int first, const double* inverse, int from,
                 int to) {
  for (int i0 = from; i0 < to; i0 += kWidth) {
    const int rows = std::min(kWidth, to - i0);
    Vec x[kStrip] = {};
    for (int i = 0; i < rows; i++) {
      for (int j = 0; j < kStrip; j++) x[j][i] = a[i0 + i][first + j];
    }
#pragma GCC unroll 24
    for (int j = 0; j < kStrip; j++) {
      const double* above = factor[first + j] + first;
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

void dots(ThreadPool& pool, const Rows& rows, const Rows& columns, int length, int slope,
          const Matrix& out) {
  const int height = rows.size(), width = columns.size();
  const int strips = round_up(width, kStrip) / kStrip, tasks = height / kTaskRows + 1;
  const double work = static_cast<double>(height) * width * length / kProductsPerEntry;
  pool.run(strips * tasks, work, [&](int task) {
    const int first = task / tasks * kStrip, top = first / slope + task % tasks * kTaskRows;
    const int bottom = std::min(height, top + kTaskRows), count = std::min(kStrip, width - first);
    for (int i = top; i < bottom; i++) std::fill_n(out[i] + first, padded(count), 0.0);
    if (top < bottom) add_product(rows, columns, {top, bottom, first, count, 0, length, 1}, out);
  });
}

void cholesky(ThreadPool& pool, const Matrix& matrix, int size) {
  const Rows rows = first_rows(matrix, size);
  std::vector<double> least(size);
  for (int i = 0; i < size; i++) least[i] = kEpsilon * matrix[i][i];
  for (int first = 0; first < size; first += kStrip) {
    const int width = std::min(kStrip, size - first), below = size - first - width;
    const double work = static_cast<double>(below) * width * first / kProductsPerEntry;
    pool.split(size - first, kStrip, work, [&](int from, int to) {
      add_product(rows, rows, {first + from, first + to, first, width, 0, first, -1}, matrix);
    });
    double inverse[kStrip];
    factorise_tile(matrix, first, width, least.data(), inverse);
    pool.split(below, kStrip, 1.0 * below * width * width, [&](int from, int to) {
      divide_rows(matrix, matrix, first, inverse, first + width + from, first + width + to);
    });
  }
  for (int i = 0; i < size; i++) std::fill(matrix[i] + i + 1, matrix[i] + padded(size), 0.0);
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

void divide_by_transpose(ThreadPool& pool, const Matrix& factor, int size, const Matrix& matrix,
                         int count) {
  const Rows rows = first_rows(matrix, count), lower = first_rows(factor, size);
  const Array inverse(round_up(size, kStrip));
  for (int i = 0; i < size; i++) inverse[i] = 1 / factor[i][i];
  const double work = 0.5 * count * size * size / kProductsPerEntry;
  pool.run(round_up(count, kRows) / kRows, work, [&](int task) {
    const int top = task * kRows, bottom = std::min(count, top + kRows);
    int zeros = size;  // The leading ones that these rows share.
    for (int i = top; i < bottom; i++) {
      zeros = std::find_if(rows[i], rows[i] + zeros, [](double x) { return x != 0; }) - rows[i];
    }
    const int start = zeros / kStrip * kStrip;
    for (int first = start; first < size; first += kStrip) {
      const int width = std::min(kStrip, size - first);
      add_product(rows, lower, {top, bottom, first, width, start, first, -1}, matrix);
      divide_rows(factor, matrix, first, inverse + first, top, bottom);
    }
  });
}

// The rows of `scratch` become those of L^-T, which are zero before the diagonal.
void add_inverse(ThreadPool& pool, const Matrix& factor, int size, const Matrix& scratch,
                 const Matrix& sum) {
  const Rows upper = first_rows(scratch, size);
  for (int i = 0; i < size; i++) {
    std::fill_n(scratch[i], round_up(size, kStrip), 0.0);
    scratch[i][i] = 1;
  }
  divide_by_transpose(pool, factor, size, scratch, size);
  const double work = std::pow(size, 3) / 6 / kProductsPerEntry;
  pool.run(round_up(size, kRows) / kRows, work, [&](int task) {
    const int top = task * kRows, bottom = std::min(size, top + kRows);
    for (int first = 0; first < bottom; first += kStrip) {
      const int width = std::min(kStrip, size - first), start = std::max(top, first);
      add_product(upper, upper, {start, bottom, first, width, start, size, 1}, sum);
    }
  });
}

std::vector<int> highest_entries(const double* scores, int size, int most, double least) {
  std::vector<std::pair<double, int>> kept;
  const auto keep_most = [&] {
    if (static_cast<int>(kept.size()) <= most) return;
    std::nth_element(kept.begin(), kept.begin() + most, kept.end());
    least = -kept[most].first;
    kept.resize(most);
  };
  for (int first = 0; first < size; first += kWidth) {
    if (!(largest(load(scores + first)) > least)) continue;
    for (int j = first; j < std::min(size, first + kWidth); j++) {
      if (scores[j] > least) kept.emplace_back(-scores[j], j);
    }
    if (static_cast<int>(kept.size()) > 3 * most) keep_most();
  }
  keep_most();
  std::vector<int> indices;
  for (const auto& [score, index] : kept) indices.push_back(index);
  std::sort(indices.begin(), indices.end());
  return indices;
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

void transpose_into(ThreadPool& pool, const Matrix& from, int rows, int columns, const Matrix& to) {
  pool.split(columns, kPadding, 2.0 * rows * columns, [&](int first, int last) {
    for (int j0 = first; j0 < last; j0 += kPadding) {
      for (int i = 0; i < rows; i++) {
        for (int j = j0; j < std::min(last, j0 + kPadding); j++) to[j][i] = from[i][j];
      }
    }
  });
}

}  // namespace dantzig
