// An orthogonal factorisation of the atoms in a model, updated as they join and leave.
//
// With A the real columns of those atoms at norm 1, the columns of Q = A W are orthonormal. So the
// coefficients are W Q^T y, and their standard errors over sigma are the norms of the rows of W.
// No Gram matrix is formed, as it would square the condition number. Beyond the rows and columns in
// use, W and Q^T y are zero.
#pragma once

#include <vector>

#include "refit/regression.h"

namespace dantzig::refit {

class Factors {
 public:
  explicit Factors(const Regression& regression);

  // The atom in each slot.
  const std::vector<int>& atoms() const { return atoms_; }
  int size() const { return static_cast<int>(atoms_.size()); }

  // Add an atom with this column, unless that would inflate a variance beyond the caller's dtype.
  bool join(int atom, const double* column);
  // The last atom takes its slot.
  void leave(int slot);

  // For the atom at norm 1.
  Complex coefficient(int slot) const;
  double standard_error(int slot) const;
  // For the atom as it was given.
  Complex value(int slot) const { return coefficient(slot) / norms_[slot]; }
  void residual(double* result) const;

 private:
  double orthogonalise(double* v);
  void drop(int row);

  const Regression& regression_;
  const int most_;  // Real columns.
  int rank_ = 0;
  std::vector<int> atoms_;
  std::vector<double> norms_;
  Matrix basis_, w_;  // The rows of `basis_` are the columns of Q.
  Array coordinates_, along_, part_, work_;
};

}  // namespace dantzig::refit
