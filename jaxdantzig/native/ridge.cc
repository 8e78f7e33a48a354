#include "ridge.h"

#include "base/columns.h"
#include "base/linear.h"

namespace dantzig {
namespace {

enum Argument { kMatrix, kInverseNorms, kY, kSupport, kRidge, kStart };
enum Result { kU, kCorrelation, kRss };

// This keeps dependent columns from dividing by a rounding error. Iterative refinement takes its
// bias out again, along with the error of forming the normal equations.
constexpr double kLeastPivot = 1e-13;
constexpr int kRefinements = 2;

// A complex vector is its real parts and then its imaginary ones, so a complex column a stands for
// the two real columns a and i a.
Matrix real_columns(ThreadPool& pool, const Tensor& matrix, const double* inverse_norms,
                    const std::vector<int>& atoms, int parts) {
  const int count = atoms.size(), half = padded(matrix.shape[0]);
  Matrix columns(parts * count, parts * half);
  std::vector<double*> positions(count);
  for (int t = 0; t < count; t++) positions[t] = columns[parts * t];
  gather_columns(pool, matrix, inverse_norms, atoms, positions, parts == 2);
  for (int t = 0; parts == 2 && t < count; t++) {
    for (int i = 0; i < half; i++) {
      columns[2 * t + 1][i] = -positions[t][half + i];
      columns[2 * t + 1][half + i] = positions[t][i];
    }
  }
  return columns;
}

void ridge_lane(const Batch& batch, int lane, ThreadPool& pool) {
  const auto argument = [&](int index) { return batch.argument(index, lane); };
  const Tensor matrix = argument(kMatrix), support = argument(kSupport), start = argument(kStart);
  const int n = matrix.shape[0], q = matrix.shape[1], parts = start.is_complex() ? 2 : 1;
  const int half = padded(n), length = parts * half;
  const Array inverse_norms(q), ridge(q), y(length), residual(length);
  argument(kInverseNorms).read(0, q, inverse_norms);
  argument(kRidge).read(0, q, ridge);
  argument(kY).read(0, n, y, parts == 2 ? y + half : nullptr);
  std::vector<int> atoms;
  for (int j = 0; j < q; j++) {
    if (support.real(j) != 0) atoms.push_back(j);
  }

  const int size = parts * atoms.size();
  const Matrix columns = real_columns(pool, matrix, inverse_norms, atoms, parts);
  const Matrix system(size, size);
  const Array x(size), step(size);
  lower_gram(pool, first_rows(columns, size), length, system);
  for (int i = 0; i < size; i++) {
    const Complex value = start.get(atoms[i / parts]);
    x[i] = i % parts == 0 ? value.real() : value.imag();
    system[i][i] += ridge[atoms[i / parts]] + kLeastPivot;
  }
  cholesky(pool, system, size);
  for (int pass = 0;; pass++) {
    combine(pool, columns, size, length, x, residual);
    for (int i = 0; i < length; i++) residual[i] = y[i] - residual[i];
    if (pass == kRefinements) break;
    multiply(pool, columns, size, length, residual, step);
    for (int i = 0; i < size; i++) step[i] -= ridge[atoms[i / parts]] * x[i];
    cholesky_solve(system, size, step);
    for (int i = 0; i < size; i++) x[i] += step[i];
  }

  const Tensor u = batch.result(kU, lane), correlation = batch.result(kCorrelation, lane);
  u.clear();
  for (int i = 0; i < size; i += parts) u.set(atoms[i / parts], {x[i], parts == 2 ? x[i + 1] : 0});
  const int width = matrix.is_complex() ? 2 * q : q;
  const Array re(width), im(width);
  const double* vectors[] = {residual, residual + half};
  double* sums[] = {re, im};
  times_matrix(pool, matrix, parts, vectors, sums);
  for (int j = 0; j < q; j++) correlation.set(j, inverse_norms[j] * joined(matrix, re, im, j));
  batch.result(kRss, lane).set(0, dot(residual, residual, length));
}

}  // namespace

void ridge_dense(const Batch& batch) {
  if (batch.lanes() == 0) return;
  ThreadPool all(batch.threads());
  batch.for_each_lane(all, [&](int lane, ThreadPool& pool) { ridge_lane(batch, lane, pool); });
}

}  // namespace dantzig
