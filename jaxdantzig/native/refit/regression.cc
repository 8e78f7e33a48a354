#include "refit/regression.h"

namespace dantzig::refit {
namespace {

// Reading an entry down a column takes about as long as reading this many along a row.
constexpr double kColumnCost = 16;

template <class Work>
void with_entries(const Tensor& matrix, const Work& work) {
  if (matrix.is_single()) return work(static_cast<const float*>(matrix.data));
  work(static_cast<const double*>(matrix.data));
}

// sums[r] = vectors[r] times the n x width matrix, whose rows are not padded.
template <size_t R, class T>
void times_matrix(Team& team, const T* entries, int n, int width,
                  const std::array<const double*, R>& vectors, const std::array<double*, R>& sums) {
  const int whole = width / kPadding * kPadding;
  const auto row = [&](int i) { return entries + static_cast<size_t>(i) * width; };
  combine<R>(team, row, n, whole, vectors, sums);
  for (size_t r = 0; r < R; r++) {
    for (int i = 0; whole < width && i < n; i++) {
      for (int j = whole; j < width; j++) sums[r][j] += vectors[r][i] * row(i)[j];
    }
  }
}

}  // namespace

Regression::Regression(const Tensor& matrix, const Tensor& inverse_norms, const Tensor& measured,
                       Team& threads)
    : n(matrix.shape[0]),
      q(matrix.shape[1]),
      parts(measured.is_complex() ? 2 : 1),
      half(padded(n)),
      length(parts * half),
      epsilon(measured.epsilon()),
      team(threads),
      y(length),
      cost(q),
      positive(q),
      matrix_(matrix),
      inverse_norms_(q) {
  measured.read(0, n, y, parts == 2 ? y + half : nullptr);
  inverse_norms.read(0, q, inverse_norms_);
}

void Regression::gather(const std::vector<int>& atoms, Matrix& rows, int step) const {
  const int count = atoms.size(), width = matrix_.is_complex() ? 2 : 1;
  const size_t stride = static_cast<size_t>(width) * q;
  rows.grow(step * count, length);
  with_entries(matrix_, [&](const auto* entries) {
    // A few rows of the matrix at a time fill a cache line of each atom.
    team.split(n, kPadding, kColumnCost * n * count, [&](int from, int to) {
      for (int first = from; first < to; first += kPadding) {
        for (int t = 0; t < count; t++) {
          const double unit = inverse_norms_[atoms[t]];
          const auto* entry = entries + first * stride + width * atoms[t];
          double* row = rows[step * t];
          for (int i = first; i < std::min(to, first + kPadding); i++, entry += stride) {
            row[i] = unit * entry[0];
            if (parts == 2) row[half + i] = width == 2 ? unit * entry[1] : 0;
          }
        }
      }
    });
  });
}

Values Regression::correlate(const double* r) const {
  const bool pairs = matrix_.is_complex();
  const int width = pairs ? 2 * q : q;
  const Array re(width), im(width);
  with_entries(matrix_, [&](const auto* entries) {
    if (parts == 1) return times_matrix<1>(team, entries, n, width, {r}, {re.data()});
    times_matrix<2>(team, entries, n, width, {r, r + half}, {re.data(), im.data()});
  });
  Values result(q);
  for (int j = 0; j < q; j++) {
    result[j] =
        inverse_norms_[j] * (pairs ? Complex(re[2 * j] + im[2 * j + 1], im[2 * j] - re[2 * j + 1])
                                   : Complex(re[j], im[j]));
  }
  return result;
}

Complex Regression::correlation(const double* atom, const double* r) const {
  const double im = parts == 2 ? dot(atom, r + half, half) - dot(atom + half, r, half) : 0;
  return {dot(atom, r, length), im};
}

void Regression::turn(const double* from, double* to) const {
  for (int i = 0; i < half; i++) {
    to[i] = -from[half + i];
    to[half + i] = from[i];
  }
}

std::vector<double> relative_costs(const Regression& regression) {
  double mass = 0, total = 0;
  for (int j = 0; j < regression.q; j++) {
    const double size = regression.cost[j] > 0 ? modulus(regression.start[j]) : 0;
    mass += size;
    total += regression.cost[j] * size;
  }
  std::vector<double> costs(regression.q);
  for (int j = 0; j < regression.q; j++) {
    costs[j] = total > 0 ? regression.cost[j] * (mass / total) : regression.cost[j] > 0;
  }
  return costs;
}

}  // namespace dantzig::refit
