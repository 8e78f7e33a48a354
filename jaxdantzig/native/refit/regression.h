// One lane's regression, and the two fits that can be made of it.
//
// A vector of measurements is a row of its real parts and then, for complex data, its imaginary
// ones.
#pragma once

#include <vector>

#include "base/batch.h"
#include "base/parts.h"

namespace dantzig::refit {

enum class Mode { kPrune, kAuto, kShrink };

struct Request {
  Mode mode;
  double threshold;  // sigma sqrt(2 ln q).
  double sigma;
  double count;  // Of the measurements.
  double level;  // delta, or the level of rounding if that is more.
  double pull_by_load;
};

using Values = std::vector<Complex>;

class Regression {
 public:
  Regression(const Tensor& matrix, const Tensor& inverse_norms, const Tensor& y, Team& team);

  // Copy columns of M D^-1 into every `step`-th row of a matrix, which grows as needed.
  void gather(const std::vector<int>& atoms, Matrix& rows, int step = 1) const;
  // D^-1 M^H r.
  Values correlate(const double* r) const;
  Parts view(double* row) const { return {row, half, parts == 2}; }
  // <atom, r>.
  Complex correlation(double* atom, double* r) const { return inner(view(atom), view(r), half); }
  // to = i from, for complex data.
  void turn(const double* from, double* to) const;

  // The modulus. Where an atom must be positive, it keeps its sign.
  double size(int atom, Complex value) const {
    return positive[atom] ? value.real() : modulus(value);
  }

  const int n, q, parts, half, length;
  const double epsilon;  // Of the caller's dtype.
  Team& team;
  Array y, cost;
  std::vector<char> positive;
  Values start;  // The selector's u.

 private:
  const Tensor matrix_;
  Array inverse_norms_;
};

// u minimises ||y - M D^-1 u||^2 + sum ridge |u|^2 on its support.
struct Fit {
  Values u;
  std::vector<double> ridge;   // Empty for a pruned fit.
  Values correlation;          // Of a pruned fit's residual.
  std::vector<double> errors;  // A pruned fit's standard errors, over sigma.
  double misfit = 0, freedom = 0;
};

// Least squares on the atoms that are significant, by stepwise regression.
Fit pruned(const Regression& regression, const Request& request);

// The ridge fit on the selector's atoms.
Fit shrunken(const Regression& regression, const Request& request);

// Each atom's cost, over the mean cost of the selector's solution.
std::vector<double> relative_costs(const Regression& regression);

}  // namespace dantzig::refit
