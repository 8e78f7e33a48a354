// An orthogonal factorisation of the atoms in a model, updated as they join and leave.
//
// With A the columns of those atoms at norm 1, the columns of Q = A V* are orthonormal, where * is
// the conjugate. So the coefficients are V* Q^H y, and their standard errors over sigma are the
// norms of the rows of V. No Gram matrix is formed, as it would square the condition number. Beyond
// the rows and columns in use, V and Q^H y are zero.
#pragma once

#include <cmath>
#include <vector>

#include "refit/regression.h"

namespace dantzig::refit {

class Factors {
 public:
  explicit Factors(const Regression& regression);

  int size() const { return static_cast<int>(members_.size()); }
  int atom(int slot) const { return members_[slot].atom; }

  // Add an atom with this column, unless that would inflate a variance beyond the caller's dtype.
  bool join(int atom, const double* column);
  // The last atom takes its slot.
  void leave(int slot);

  // For the atom at norm 1.
  Complex coefficient(int slot) const { return members_[slot].coefficient; }
  double standard_error(int slot) const { return std::sqrt(members_[slot].variance); }
  // For the atom as it was given.
  Complex value(int slot) const { return coefficient(slot) / members_[slot].norm; }
  void residual(double* result) const;

 private:
  struct Member {
    int atom;
    double norm, variance;
    Complex coefficient;
  };

  Parts v_row(int slot) const { return {v_[0][slot], is_complex_ ? v_[1][slot] : nullptr}; }
  Parts direction(int index) const { return regression_.view(basis_[index]); }
  // sum = Q factors, over the first `count` directions.
  void span(const Field& factors, int count, double* sum) const;
  double orthogonalise(double* column);

  const Regression& regression_;
  const int most_;
  const bool is_complex_;
  std::vector<Member> members_;
  Matrix basis_, v_[2];  // The columns of Q as rows, and the parts of V.
  Field coordinates_, along_, part_;
  Array work_;
};

}  // namespace dantzig::refit
