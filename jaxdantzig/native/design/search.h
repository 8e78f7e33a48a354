// The search for the atoms that a solution needs.
//
// A point that is optimal on the working set is optimal for the whole problem if no atom outside
// violates its primal or its dual constraint. So the solvers alternate between solving on the
// working set and bringing in the worst violators.
#pragma once

#include "design/design.h"

namespace dantzig {

// An atom's dual violation is measured against its weight, or this share of the mean weight in use.
constexpr double kLeastWeightShare = 0.1;

// Thrown where the working set would outgrow the design's `most_slots`.
struct Outgrown {};

// The codes of `Status` that a solver may give, and one for that.
enum class Stop { kOutgrown = -1, kMaxSteps = 3, kPrecisionLimit = 4, kInfeasible = 6 };

// The problem but for G and gamma, by atom, in the design's scaling.
struct Terms {
  Array delta, floor, cost, inverse_norms;
  Array two_sided;    // 1, or 0 where u must not be negative.
  Array has_ceiling;  // 1, or 0 where G u - gamma is bounded from below only.
  bool may_be_infeasible = false;
  bool is_under_floor = false;  // Whether any delta is.
  double epsilon = kEpsilon;    // Of the caller's dtype.
  double tol = 0;
  int max_steps = 0;

  // What an exact solve aims for: a margin under `tol`, and under the dtype's default for it.
  // Under the floor, a wider margin would be under the rounding of an ill-conditioned basis.
  double accuracy() const {
    return (is_under_floor ? 0.1 : 0.01) * std::min(tol, epsilon > kEpsilon ? 1e-3 : 1e-6);
  }
  // Whether `tol` is so loose that stopping at it saves much.
  bool is_rough() const { return tol > 0.01; }
  // The certificate to stop at. A rough solve too leaves a margin for the caller's rounding.
  double goal() const { return is_rough() ? 0.95 * tol : accuracy(); }
};

// A point of the whole problem, by its atoms in use.
struct Entry {
  int atom;
  Complex u, tau;
};
using Entries = std::vector<Entry>;

// The KKT residuals of a point. A violation is relative, and negative where there is room.
struct KktResiduals {
  double error = kInfinity;     // The certificate, or a bound on it.
  double activity = 0;          // The largest |G u - gamma| - delta.
  double primal = 0, dual = 0;  // The largest violations, with delta raised to the level.
  double outside = -kInfinity;  // The largest among the atoms outside the working set.
};

// Which atoms enter the working set, and which leave it.
struct Pricing {
  int most;       // The most atoms to bring in.
  double wanted;  // They have a violation above this.
  double idle;    // They take the slots of unused atoms with a violation below this.
};

class Search {
 public:
  Search(const Design& design, const Tensor& y, const Terms& terms, ThreadPool& pool);

  // Bring in the largest entries of a start, at most `most` for each of u and tau, as the point.
  // An atom may have one entry for each.
  void start_from(Entries entries, int most);

  // Compute the products of the point, and keep it if it is the best so far. Atoms outside get
  // exact ones only as far as it takes to tell whether any has a violation above `enough`.
  KktResiduals assess(double level, double enough);
  // The same residuals from the last products, for another level or another delta.
  KktResiduals review(double level, double enough);
  // For tau as a ray: give each atom outside the violation of its dual activity over `negligible`.
  KktResiduals assess_ray(double negligible);

  // Bring in the atoms with the largest violation. Returns their slots.
  std::vector<int> price(const Pricing& pricing, const std::vector<char>& in_use);

  // The relative violation of an atom's primal and dual constraint at the last review.
  double primal_violation(int atom) const { return primal_[atom]; }
  double dual_violation(int atom) const { return dual_[atom]; }
  // Leave the dual constraints out of the next pricing.
  void ignore_dual() { std::fill_n(dual_.data(), design.q, -1.0); }

  bool holds_all() const { return working_set.size() == design.q; }
  int support_size() const { return Support(point.u, working_set.size()).size(); }
  Entries entries() const;
  void forget_best() { best_error = kInfinity; }

  const Design& design;
  const Tensor y;
  const Terms& terms;
  ThreadPool& pool;
  WorkingSet working_set;
  Pair point;  // By slot.
  double delta_max = 0;
  Entries best;
  double best_error = kInfinity;

 private:
  void bring_in(const std::vector<int>& atoms, std::vector<int>& slots);
  void scan();
  void take_exact_products();
  KktResiduals score(double level, double& sure);
  double violation(int atom) const { return std::max(primal_[atom], dual_[atom]); }

  std::unique_ptr<Source> source_;
  Pair products_, by_slot_;  // G u - gamma and G^H tau, by atom and by slot.
  ErrorBound error_bound_;
  Array is_inexact_, is_outside_;  // By atom, 1 or 0.
  Array primal_activity_, dual_activity_, primal_, dual_, margin_, scores_;
  std::vector<int> visits_;  // How often each atom has been brought in.
};

}  // namespace dantzig
