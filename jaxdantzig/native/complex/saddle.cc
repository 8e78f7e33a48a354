#include "complex/saddle.h"

#include <cmath>

namespace dantzig {

void Saddle::factorise(const Subproblem& problem, const Sets& sets, std::vector<Spring> springs) {
  pool_ = &problem.pool;
  springs_ = std::move(springs);
  primal_ = sets[kU].size();
  dual_ = sets[kTau].size();
  half_ = padded(dual_);
  const int size = 2 * primal_;
  coupling_.grow(size, 2 * half_);
  factor_.grow(size, size);
  root_ = Array(2 * half_);
  Field rotation(dual_, true);
  for (int i = 0; i < dual_; i++) {
    const Spring& spring = springs_[primal_ + i];
    root_[i] = std::sqrt(spring.along);
    root_[half_ + i] = std::sqrt(spring.across);
    rotation.set(i, std::conj(spring.direction));
  }
  pool_->split(primal_, 1, 8.0 * primal_ * dual_, [&](int from, int to) {
    const Field column(dual_, true);
    for (int j = from; j < to; j++) {
      const double *re = problem.working_set.columns[sets[kU][j]],
                   *im = problem.working_set.twin[sets[kU][j]];
      for (int i = 0; i < dual_; i++) {
        column.re[i] = re[sets[kTau][i]];
        column.im[i] = im[sets[kTau][i]];
      }
      const double c = springs_[j].direction.real(), s = springs_[j].direction.imag();
      double *along = coupling_[2 * j], *across = coupling_[2 * j + 1];
      for (int i = 0; i < half_; i += kWidth) {
        const Vec x = c * load(column.re + i) - s * load(column.im + i);
        const Vec y = s * load(column.re + i) + c * load(column.im + i);
        const Vec real = load(rotation.re + i) * x - load(rotation.im + i) * y;
        const Vec imaginary = load(rotation.re + i) * y + load(rotation.im + i) * x;
        store(along + i, load(root_ + i) * real);
        store(along + half_ + i, load(root_ + half_ + i) * imaginary);
        store(across + i, load(root_ + i) * -imaginary);
        store(across + half_ + i, load(root_ + half_ + i) * real);
      }
    }
  });
  lower_gram(*pool_, first_rows(coupling_, size), 2 * half_, factor_);
  for (int t = 0; t < size; t++) {
    // The product's rounding must not make the matrix indefinite.
    factor_[t][t] *= 1 + 4 * kEpsilon;
    factor_[t][t] += t % 2 == 0 ? springs_[t / 2].along : springs_[t / 2].across;
  }
  cholesky(*pool_, factor_, size);
}

std::vector<Complex> Saddle::solve(const std::vector<Complex>& f) const {
  const int size = 2 * primal_;
  const Array du(size), rhs(2 * half_), moved(2 * half_);
  for (int i = 0; i < dual_; i++) {
    const Complex rotated = std::conj(springs_[primal_ + i].direction) * f[primal_ + i];
    rhs[i] = root_[i] * rotated.real();
    rhs[half_ + i] = root_[half_ + i] * rotated.imag();
  }
  multiply(*pool_, coupling_, size, 2 * half_, rhs, du);
  for (int j = 0; j < primal_; j++) {
    const Complex rotated = std::conj(springs_[j].direction) * f[j];
    du[2 * j] = rotated.real() - du[2 * j];
    du[2 * j + 1] = rotated.imag() - du[2 * j + 1];
  }
  cholesky_solve(factor_, size, du);
  combine(*pool_, coupling_, size, 2 * half_, du, moved);

  std::vector<Complex> step(primal_ + dual_);
  for (int j = 0; j < primal_; j++) {
    step[j] = springs_[j].direction * Complex(du[2 * j], du[2 * j + 1]);
  }
  for (int i = 0; i < dual_; i++) {
    const auto part = [&](int t) { return root_[t] * (rhs[t] + moved[t]); };
    step[primal_ + i] = springs_[primal_ + i].direction * Complex(part(i), part(half_ + i));
  }
  return step;
}

}  // namespace dantzig
