// The simplex method on a working set, from any basis.
//
// Dual pivots make the primal side feasible while the dual's violated bounds are shifted. Primal
// pivots then remove the shifts, and so on until both sides are feasible.
#pragma once

#include "design/search.h"
#include "real/pivots.h"

namespace dantzig {

class Simplex {
 public:
  enum class End { kSolved, kLimit, kStuck, kInfeasible };

  explicit Simplex(Search& search);

  // Take the basis nearest to the search's point.
  void adopt_point();

  // Solve with delta raised to `level`, until no bound is exceeded by the share `slack`, or exactly
  // if that is 0. The search gets the point, or with `kInfeasible` the ray. `limit` is on `steps`.
  End solve(double level, double slack, int limit);

  // Where rounding in the caller's products would spoil the certificate of this solution, narrow
  // the bounds by that much for the next solve, which costs only a little of the gap. Returns
  // whether it did, which is once at most until `forget_margins`.
  bool allow_for_rounding();
  void forget_margins() { margins_[0] = margins_[1] = 0; }

  int steps() const { return pivots_.count; }
  int size() const { return basis_.k; }
  std::vector<char> slots_in_use();
  // Entries of G times a unit vector count as zero under this.
  double least_pivot() const { return least_pivot_; }

 private:
  void set_bounds(double level);
  void evaluate();
  Tolerance tolerance(const Side& side, double slack) const;
  bool is_feasible(const Side& side, const Side& other, const Tolerance& tolerance) const;
  void keep_signs();
  void publish();

  Search& search_;
  Basis basis_;
  Pivots pivots_;
  const double least_pivot_;
  double leniency_ = 1;
  double margins_[2] = {};  // Off delta, and off the costs.
};

}  // namespace dantzig
