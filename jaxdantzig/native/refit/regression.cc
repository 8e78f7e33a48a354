#include "refit/regression.h"

#include "base/columns.h"

namespace dantzig::refit {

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
  const int count = atoms.size();
  rows.grow(step * count, length);
  std::vector<double*> places(count);
  for (int t = 0; t < count; t++) places[t] = rows[step * t];
  gather_columns(team, matrix_, inverse_norms_, atoms, places, parts == 2);
}

Values Regression::correlate(const double* r) const {
  const int width = matrix_.is_complex() ? 2 * q : q;
  const Array re(width), im(width);
  const double* vectors[] = {r, r + half};
  double* sums[] = {re, im};
  times_matrix(team, matrix_, parts, vectors, sums);
  Values result(q);
  for (int j = 0; j < q; j++) result[j] = inverse_norms_[j] * joined(matrix_, re, im, j);
  return result;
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
