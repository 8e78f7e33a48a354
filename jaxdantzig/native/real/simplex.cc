#include "real/simplex.h"

#include <cmath>

namespace dantzig {
namespace {

// The least pivot, as a power of eps: 1e-12, or 5e-6 where single precision may hide a singular G.
// A smaller one solves worse conditioned problems, and mistakes more rounding for rank.
constexpr double kLeastPivot = 0.77;
// A start that is no vertex keeps only the variables with a pivot above this.
constexpr double kLeastFirstPivot = 1e-7;
// H is inverted afresh if refinement leaves this residual, against the size of the solution.
constexpr double kLargestResidual = 1e-13;
// Two phases do in exact arithmetic. The others remove what bound shifting and rounding leave.
constexpr int kMostPhases = 24;
// The pivots in one phase, for each slot and beyond. More than this is cycling.
constexpr int kPivotsPerSlot = 12, kSparePivots = 100;
// A phase that cycles is chasing rounding, so the tolerances then grow by this factor. A larger one
// ends that sooner, and at a worse point.
constexpr double kLeniency = 4;
// The first perturbation, and its factor for each later phase. A large one ends a stall sooner, and
// leaves more to undo.
constexpr double kPerturbation = 1e-4, kPerturbationDecay = 0.1;
// The tolerance on the sign of an x, as a share of that on a w.
constexpr double kSignShare = 0.3;
// A value within this many of its tolerances of zero is a degenerate vertex's zero.
constexpr double kZero = 4;
// The caller's product with G errs by up to the first many of its eps times the vector's norm, and
// a solution here by the second many of a double's.
constexpr double kRoundings = 4, kOwnRoundings = 20;
// That is taken off a bound if it is over the first share of tol, and it may add the second share
// to the gap.
constexpr double kHarmfulShare = 0.3, kGapShare = 0.3;

}  // namespace

Simplex::Simplex(Search& search)
    : search_(search),
      basis_(search.working_set, search.design.rank, search.pool),
      pivots_(basis_, search.working_set, search.pool),
      least_pivot_(std::pow(search.terms.may_be_infeasible ? search.terms.epsilon : kEpsilon,
                            kLeastPivot)) {}

// Zero the entries of the search's point whose sign would make a w active at a bound that is
// missing.
void Simplex::keep_signs() {
  double *u = search_.point.u.re, *tau = search_.point.tau.re;
  for (int slot = 0; slot < search_.working_set.size(); slot++) {
    const int j = search_.working_set.atoms[slot];
    if (search_.terms.two_sided[j] == 0) u[slot] = std::max(u[slot], 0.0);
    if (search_.terms.has_ceiling[j] == 0) tau[slot] = std::min(tau[slot], 0.0);
  }
}

void Simplex::adopt_point() {
  basis_.make_room();
  const auto make_basic = [&](Side& side, const double* values) {
    std::vector<int> slots;
    for (int slot = 0; slot < search_.working_set.size(); slot++) {
      side.position[slot] = -1;
      if (values[slot] != 0) slots.push_back(slot);
    }
    std::stable_sort(slots.begin(), slots.end(),
                     [&](int s, int t) { return std::abs(values[s]) > std::abs(values[t]); });
    for (size_t p = 0; p < slots.size(); p++) {
      side.basic[p] = slots[p];
      side.sign[p] = values[slots[p]] > 0 ? 1 : -1;
    }
    return static_cast<int>(slots.size());
  };
  keep_signs();
  if (basis_.is_swapped()) basis_.swap_sides();
  const int count = make_basic(basis_.a, search_.point.u.re);
  basis_.invert(count, make_basic(basis_.b, search_.point.tau.re),
                std::max(kLeastFirstPivot, least_pivot_));
}

void Simplex::set_bounds(double level) {
  const WorkingSet& working_set = search_.working_set;
  const Terms& terms = search_.terms;
  Side &primal = basis_.primal(), &dual = basis_.dual();
  double cheapest = kInfinity;
  for (int j : working_set.atoms) {
    if (terms.cost[j] > 0) cheapest = std::min(cheapest, terms.cost[j]);
  }
  for (int slot = 0; slot < working_set.size(); slot++) {
    const int j = working_set.atoms[slot];
    const double radius = std::max(terms.delta[j], level), cost = terms.cost[j];
    primal.low[slot] = -std::max(radius - margins_[0], 0.0);
    primal.high[slot] = terms.has_ceiling[j] > 0 ? -primal.low[slot] : kInfinity;
    primal.offset[slot] = working_set.gamma.re[slot];
    primal.scale[slot] = std::max(radius, terms.floor[j]);
    dual.high[slot] = std::max(cost - margins_[1], 0.0);
    dual.low[slot] = terms.two_sided[j] > 0 ? -dual.high[slot] : -kInfinity;
    dual.scale[slot] = cost > 0 ? cost : cheapest < kInfinity ? cheapest : 1;
  }
}

bool Simplex::allow_for_rounding() {
  if (margins_[0] > 0 || margins_[1] > 0) return false;
  const Terms& terms = search_.terms;
  const Side* sides[] = {&basis_.primal(), &basis_.dual()};
  const int k = basis_.k;
  double objective = 0, lengths[2] = {};
  for (int p = 0; p < k; p++) {
    objective += sides[1]->high[sides[0]->basic[p]] * std::abs(sides[0]->x[p]);
    for (int s = 0; s < 2; s++) lengths[s] += std::abs(sides[s]->x[p]);
  }
  for (int s = 0; s < 2 && objective > 0 && lengths[1] > 0; s++) {
    const double rounding = (kRoundings * terms.epsilon + kOwnRoundings * kEpsilon) *
                            std::sqrt(dot(sides[s]->x, sides[s]->x, k));
    bool is_harmful = false;
    for (int i = 0; i < search_.working_set.size(); i++) {
      const double radius = std::min(sides[s]->high[i], -sides[s]->low[i]);
      is_harmful |= radius > 0 && rounding > kHarmfulShare * terms.tol * sides[s]->scale[i];
    }
    // A narrower delta could leave no feasible point, which must not pass for the problem's fault.
    if (is_harmful && !(s == 0 && terms.may_be_infeasible)) {
      margins_[s] = std::min(rounding, kGapShare * terms.tol * objective / lengths[1 - s]);
    }
  }
  return margins_[0] > 0 || margins_[1] > 0;
}

void Simplex::evaluate() {
  const auto is_accurate = [&](Side& side) {
    const double residual = basis_.evaluate(side);
    return residual <= kLargestResidual * (max_magnitude(side.x, basis_.k) + kTiny);
  };
  const bool both = is_accurate(basis_.a) && is_accurate(basis_.b);
  if (both) return;
  if (basis_.updates > 0) basis_.invert(basis_.k, basis_.k, least_pivot_);
  basis_.evaluate(basis_.a);
  basis_.evaluate(basis_.b);
}

Tolerance Simplex::tolerance(const Side& side, double slack) const {
  const Terms& terms = search_.terms;
  double least = kInfinity;
  for (int slot = 0; slot < search_.working_set.size(); slot++)
    least = std::min(least, side.scale[slot]);
  // The rounding of the data, and that of the product that makes w.
  const double data = side.orientation > 0 ? terms.epsilon * search_.delta_max : 0;
  const double noise = 2 * std::max(data, kEpsilon * std::sqrt(dot(side.x, side.x, basis_.k)));
  const double relative = std::max(slack, leniency_ * terms.accuracy());
  return {relative, noise, std::max(kSignShare * relative * least, noise)};
}

bool Simplex::is_feasible(const Side& side, const Side& other, const Tolerance& tolerance) const {
  for (int i = 0; i < search_.working_set.size(); i++) {
    const double violation = std::max(side.w[i] - side.high[i], side.low[i] - side.w[i]);
    if (violation > tolerance.of_w(side.scale[i]) && other.position[i] < 0) return false;
  }
  for (int p = 0; p < basis_.k; p++) {
    if (-side.x[p] * side.sign[p] > tolerance.of_x && other.width(side.basic[p]) > 0) return false;
  }
  return true;
}

void Simplex::publish() {
  for (Side* side : {&basis_.primal(), &basis_.dual()}) {
    const bool is_primal = side == &basis_.primal();
    Array& values = is_primal ? search_.point.u.re : search_.point.tau.re;
    const double zero = kZero * tolerance(*side, 0).of_x;
    values.clear();
    for (int p = 0; p < basis_.k; p++) {
      if (std::abs(side->x[p]) > zero) values[side->basic[p]] = side->x[p];
    }
  }
  keep_signs();
}

std::vector<char> Simplex::slots_in_use() {
  basis_.make_room();
  std::vector<char> in_use(search_.working_set.size());
  for (int p = 0; p < basis_.k; p++) in_use[basis_.a.basic[p]] = in_use[basis_.b.basic[p]] = true;
  return in_use;
}

Simplex::End Simplex::solve(double level, double slack, int limit) {
  basis_.make_room();
  set_bounds(level);
  leniency_ = 1;
  End end = End::kStuck;
  double perturbation = kPerturbation;
  bool is_dual_phase = true;
  int idle_phases = 0;
  for (int phase = 0;; phase++) {
    evaluate();
    Side &primal = basis_.primal(), &dual = basis_.dual();
    const bool primal_holds = is_feasible(primal, dual, tolerance(primal, slack));
    const bool dual_holds = is_feasible(dual, primal, tolerance(dual, slack));
    if ((primal_holds && dual_holds) || (slack > 0 && phase == 2)) {
      end = End::kSolved;
      break;
    }
    if (steps() >= limit) end = End::kLimit;
    if (steps() >= limit || phase == kMostPhases || idle_phases == 2) break;

    is_dual_phase = dual_holds || (is_dual_phase && !primal_holds);
    if (basis_.is_swapped() == is_dual_phase) basis_.swap_sides();
    const int most = kPivotsPerSlot * search_.working_set.size() + kSparePivots,
              before = basis_.updates;
    const Pivots::End result =
        pivots_.iterate({tolerance(basis_.a, slack), tolerance(basis_.b, 0), least_pivot_,
                         perturbation, is_dual_phase && search_.terms.may_be_infeasible,
                         steps() + std::min(limit - steps(), most)});
    if (result == Pivots::End::kUnbounded) {
      search_.point.u.clear();
      search_.point.tau.clear();
      pivots_.ray(search_.point.tau.re);
      keep_signs();
      return End::kInfeasible;
    }
    if (result == Pivots::End::kLimit) leniency_ *= kLeniency;
    idle_phases =
        basis_.updates == before && result == Pivots::End::kFeasible ? idle_phases + 1 : 0;
    if (result == Pivots::End::kDrift) {
      basis_.invert(basis_.k, basis_.k, least_pivot_);
    } else {
      is_dual_phase = !is_dual_phase;
      if (!is_dual_phase) continue;
      perturbation *= kPerturbationDecay;
    }
  }
  publish();
  return end;
}

}  // namespace dantzig
