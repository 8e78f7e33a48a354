#include "posterior.h"

#include "base/linear.h"

namespace dantzig {
namespace {

enum Argument { kMatrix, kDeviations, kLevel, kVector, kTolerance };
enum Result { kSolution, kLeverages, kQ };

// The shift, in rounding errors of the Gram matrix's trace. Less can leave a pivot that is not
// positive, and more takes more passes. Each pass gains about 14 digits of that matrix's condition.
constexpr double kShift = 64;
constexpr int kMostPasses = 6;

// The real form of the problem. A complex number is a 2 x 2 block, which Cholesky's factor keeps.
// The rows of s I come last, from `top` on, as their part of the first Gram matrix is known.
struct Sizes {
  int parts, size, top, height;
};

// The transpose of K, without s I.
Matrix scaled_rows(ThreadPool& pool, const Tensor& matrix, const double* deviations, Sizes sizes) {
  const int n = matrix.shape[0], q = matrix.shape[1];
  Matrix rows(sizes.size, sizes.height);
  pool.split(n, 1, 1.0 * n * q, [&](int from, int to) {
    const Field own(q, matrix.is_complex());
    for (int i = from; i < to; i++) {
      matrix.read(static_cast<int64_t>(i) * q, q, own.re, own.im);
      for (int j = 0; sizes.parts == 1 && j < q; j++) rows[i][j] = deviations[j] * own.re[j];
      for (int j = 0; sizes.parts == 2 && j < q; j++) {
        rows[2 * i][2 * j] = rows[2 * i + 1][2 * j + 1] = deviations[j] * own.re[j];
        rows[2 * i + 1][2 * j] = deviations[j] * own.im[j];
        rows[2 * i][2 * j + 1] = -deviations[j] * own.im[j];
      }
    }
  });
  return rows;
}

// Make Q in K from its transpose. K has one more row, which is divided by R along with the rest.
void orthonormalise(ThreadPool& pool, const Matrix& transposed, Sizes sizes, double level,
                    double tolerance, const Matrix& K) {
  const int size = sizes.size, top = sizes.top, height = sizes.height;
  const Matrix gram(round_up(size, kStrip), round_up(size, kStrip));
  transpose_into(pool, transposed, size, top, K);
  for (int i = 0; i < size; i++) K[top + i][i] = level;
  double least = level * level;  // A lower bound on the Gram matrix's eigenvalues.
  for (int pass = 0;; pass++) {
    lower_gram(pool, first_rows(transposed, size), pass == 0 ? top : padded(height), gram);
    double rounding = 0;
    for (int i = 0; i < size; i++) rounding += kEpsilon * (gram[i][i] += pass == 0 ? least : 0);
    const double allowed = std::max(tolerance, 4 * size * kEpsilon) * least;
    const bool is_last = !(rounding > allowed) || pass + 1 == kMostPasses;
    for (int i = 0; !is_last && i < size; i++) gram[i][i] += kShift * rounding;
    cholesky(pool, gram, size);
    divide_by_transpose(pool, gram, size, K, height + 1);
    if (is_last) return;
    least /= least + 2 * kShift * rounding;
    transpose_into(pool, K, height, size, transposed);
  }
}

void posterior_lane(const Batch& batch, int lane, ThreadPool& pool) {
  const auto argument = [&](int index) { return batch.argument(index, lane); };
  const Tensor matrix = argument(kMatrix), vector = argument(kVector);
  const int n = matrix.shape[0], q = matrix.shape[1], parts = matrix.is_complex() ? 2 : 1;
  const Sizes sizes{parts, parts * n, padded(parts * q), padded(parts * q) + parts * n};
  const Array deviations(q);
  argument(kDeviations).read(0, q, deviations);
  const Matrix K(sizes.height + 1, round_up(sizes.size, kStrip));
  double* const z = K[sizes.height];
  for (int i = 0; i < n; i++) {
    z[parts * i] = vector.real(i);
    if (parts == 2) z[2 * i + 1] = vector.get(i).imag();
  }
  orthonormalise(pool, scaled_rows(pool, matrix, deviations, sizes), sizes, argument(kLevel).real(),
                 argument(kTolerance).real(), K);

  const Tensor solution = batch.result(kSolution, lane), leverages = batch.result(kLeverages, lane);
  const Tensor Q = batch.result(kQ, lane);
  const int length = padded(sizes.size);
  pool.split(n + q, 1, 1.0 * sizes.height * length, [&](int from, int to) {
    for (int i = from; i < to; i++) {
      const int at = i < n ? sizes.top + parts * i : parts * (i - n);
      const double* row = K[at];
      solution.set(i, {dot(row, z, length), parts == 2 ? dot(K[at + 1], z, length) : 0});
      leverages.set(i, dot(row, row, length));
      for (int j = 0; Q.size() > 0 && j < n; j++) {
        Q.set(static_cast<int64_t>(i) * n + j, {row[parts * j], parts == 2 ? -row[2 * j + 1] : 0});
      }
    }
  });
}

}  // namespace

void posterior_dense(const Batch& batch) {
  if (batch.lanes() == 0) return;
  ThreadPool all(batch.threads());
  batch.for_each_lane(all, [&](int lane, ThreadPool& pool) { posterior_lane(batch, lane, pool); });
}

}  // namespace dantzig
