// The solver for complex data: a warm start to a loose certificate, and then an interior-point
// method and Newton's method, on a working set that pricing updates.
#include "design/solver.h"

#include <cmath>
#include <utility>

#include "complex/polish.h"
#include "warm_start/warm_start.h"

namespace dantzig {
namespace {

// POA hands over at this certificate. A lower one takes more of its steps, and gives smaller sets.
constexpr double kHandover = 0.02;
// The polish's sets take the atoms with a violation above minus this, or minus so many times the
// certificate. Wider sets make each step dearer, and a second outer iteration rarer.
constexpr double kLeastMargin = 0.03, kMarginPerError = 2;
// Up to this many atoms, the primal and the dual set are both the whole working set.
constexpr double kWholeSets = 40;
// The interior-point method pauses at these certificates, for Newton's method to try a polish.
constexpr double kFirstPause = 1e-4;
// After an outer iteration with a certificate under this, Newton's method is tried alone.
constexpr double kNewtonFrom = 0.05;
// Newton's method goes on to this share of the rounding level. Less would only add idle steps.
constexpr double kOfRounding = 0.3;
// A certificate under this is rounding whatever the data, and no further outer iteration or POA is
// tried.
constexpr double kSettled = 1e-13;
// A bound that only stops what should not be.
constexpr int kMostIterations = 100;

class ComplexSolver : public Solver {
 public:
  explicit ComplexSolver(Search& search)
      : search_(search), terms_(search.terms), warm_start_(search) {}

  void start_from(const Entries& start) override {
    search_.start_from(start, 4 * search_.design.rank);
  }

  Answer solve() override {
    warm_start_.begin(terms_.goal());
    warm_start_.follow_lasso();
    warm_start_.run_poa(
        terms_.is_rough() ? warm_start_.goal : std::max(warm_start_.goal, kHandover), 1);
    polish();
    // POA is slow, but no factorisation limits its accuracy.
    if (warm_start_.is_open() && search_.best_error > std::max(0.5 * terms_.tol, kSettled)) {
      search_.start_from(search_.best, search_.design.q);
      warm_start_.assess();
      warm_start_.run_poa(0.5 * terms_.tol, kInfinity);
    }
    return {search_.best, warm_start_.steps,
            warm_start_.left() > 0 ? Stop::kPrecisionLimit : Stop::kMaxSteps};
  }

 private:
  // The atoms in use and those near their bounds join the sets. None leaves, so none can cycle.
  Sets grown_sets(const Point& point, double margin) {
    Sets sets;
    for (int side : {kU, kTau}) {
      is_member_[side].resize(point.size);
      for (int slot = 0; slot < point.size; slot++) {
        const int atom = search_.working_set.atoms[slot];
        const double violation =
            side == kU ? search_.dual_violation(atom) : search_.primal_violation(atom);
        is_member_[side][slot] |= violation > -margin || point.value[side].get(slot) != 0.0;
        if (is_member_[side][slot]) sets[side].push_back(slot);
      }
    }
    return sets;
  }

  // The best point on the sets, and its certificate there. An interior point has no zeros, so it
  // is taken only where no other will do.
  double solve_on(const Subproblem& problem, const Sets& sets, bool is_warm, Point& point) {
    Interior interior(problem, sets, saddle_);
    is_warm ? interior.start_near(point, warm_start_.kkt.error) : interior.start_afresh();
    const double exact = terms_.is_rough()
                             ? warm_start_.goal
                             : std::min(warm_start_.goal, kOfRounding * problem.rounding_level());
    double best = kInfinity;
    for (const double pause : {kFirstPause, 1e-6, 1e-8, 1e-10, 1e-11}) {
      if (interior.error <= pause) continue;
      warm_start_.steps += interior.run(pause, warm_start_.left());
      // Atoms outside the sets are needed, and the next outer iteration has them.
      if (problem.error(interior.point, problem.all) > std::max(10 * interior.error, kNewtonFrom))
        break;
      Point sparse = interior.point;
      if (const double error =
              newton(problem, saddle_, exact, terms_.max_steps, warm_start_.steps, sparse);
          error < best) {
        best = error;
        point = sparse;
      }
      if (best <= warm_start_.goal || interior.is_stalled || warm_start_.left() <= 0) break;
    }
    if (best <= std::max(interior.error, 0.5 * terms_.tol)) return best;
    point = interior.point;
    return interior.error;
  }

  void polish() {
    for (std::vector<char>& members : is_member_) members.clear();
    bool is_whole = false, is_cold = false;
    for (int iteration = 0; iteration < kMostIterations && warm_start_.is_open(); iteration++) {
      const double margin = std::max(kLeastMargin, kMarginPerError * warm_start_.kkt.error);
      const int added = warm_start_.price(
          -std::min(margin, 0.5), iteration == 0 ? -std::min(margin, 0.5) - 0.15 : -kInfinity);
      const Subproblem problem(search_);
      Point point = problem.point();
      is_whole |= problem.size <= kWholeSets;
      const Sets sets = is_whole ? problem.all : grown_sets(point, margin);
      const bool is_warm = !is_cold && warm_start_.is_close() && problem.delta > problem.floor;

      double error = kInfinity;
      if (is_warm && iteration > 0 && added > 0 && warm_start_.kkt.error < kNewtonFrom) {
        Point sparse = point;
        error = newton(problem, saddle_, kOfRounding * problem.rounding_level(), terms_.max_steps,
                       warm_start_.steps, sparse);
        if (error <= warm_start_.goal) point = sparse;
      }
      if (error > warm_start_.goal) error = solve_on(problem, sets, is_warm, point);
      problem.publish(point);
      warm_start_.assess();
      if (search_.best_error <= kSettled) return;
      // What is left lies outside the sets, or else they were not solved. Then try the whole
      // working set, which is always feasible, and then a start that cannot mislead.
      if (warm_start_.kkt.error > 10 * error) continue;
      if (search_.best_error <= 0.5 * terms_.tol || (is_whole && !is_warm)) return;
      is_cold = std::exchange(is_whole, true);
    }
  }

  Search& search_;
  const Terms& terms_;
  WarmStart warm_start_;
  Saddle saddle_;
  std::vector<char> is_member_[2];
};

}  // namespace

std::unique_ptr<Solver> complex_solver(Search& search) {
  return std::make_unique<ComplexSolver>(search);
}

}  // namespace dantzig
