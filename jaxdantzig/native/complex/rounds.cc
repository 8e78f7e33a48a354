// The solver for complex data: the approach to a loose certificate, and then an interior-point
// method and Newton's method, on a block that is renewed round by round.
#include <cmath>
#include <utility>

#include "approach/approach.h"
#include "complex/finish.h"
#include "design/solver.h"

namespace dantzig {
namespace {

// POA hands over at this certificate. A lower one takes more of its steps, and gives smaller sets.
constexpr double kHandover = 0.02;
// The finish's sets take the atoms with an excess above minus this, or minus so many times the
// certificate. Wider sets make each step dearer, and a second round rarer.
constexpr double kLeastMargin = 0.03, kMarginPerError = 2;
// Sets on a block up to this size are the whole block.
constexpr double kWholeSets = 40;
// The interior-point method pauses at these certificates, for Newton's method to try a finish.
constexpr double kFirstPause = 1e-4;
// After a round with a certificate under this, Newton's method is tried alone.
constexpr double kNewtonFrom = 0.05;
// Newton's method goes on to this share of the rounding level. Less would only add idle steps.
constexpr double kOfRounding = 0.3;
// A certificate under this is rounding whatever the data, and no further round or POA is tried.
constexpr double kSettled = 1e-13;
// A bound that only stops what should not be.
constexpr int kMostRounds = 100;

class ComplexSolver : public Solver {
 public:
  explicit ComplexSolver(Search& search) : search_(search), terms_(search.terms), run_(search) {}

  void start_from(const Entries& start) override {
    search_.start_from(start, 4 * search_.design.rank);
  }

  Answer solve() override {
    run_.begin(terms_.goal());
    run_.follow_lasso();
    run_.run_poa(terms_.is_rough() ? run_.goal : std::max(run_.goal, kHandover), 1);
    finish();
    // POA is slow, but no factorisation limits its accuracy.
    if (run_.is_open() && search_.best_error > std::max(0.5 * terms_.tol, kSettled)) {
      search_.start_from(search_.best, search_.design.q);
      run_.assess();
      run_.run_poa(0.5 * terms_.tol, kInfinity);
    }
    return {search_.best, run_.steps, run_.left() > 0 ? Stop::kPrecisionLimit : Stop::kMaxSteps};
  }

 private:
  // The atoms in use and those near their bounds join the sets. None leaves, so none can cycle.
  Sets widened_sets(const Point& point, double margin) {
    Sets sets;
    for (int side : {kU, kTau}) {
      is_member_[side].resize(point.size);
      for (int slot = 0; slot < point.size; slot++) {
        const int atom = search_.block.atoms[slot];
        const double excess = side == kU ? search_.dual_excess(atom) : search_.primal_excess(atom);
        is_member_[side][slot] |= excess > -margin || point.value[side].get(slot) != 0.0;
        if (is_member_[side][slot]) sets[side].push_back(slot);
      }
    }
    return sets;
  }

  // The best point on the sets, and its certificate there. An interior point has no zeros, so it
  // is taken only where no other will do.
  double solve_on(const BlockProblem& problem, const Sets& sets, bool is_warm, Point& point) {
    Interior interior(problem, sets, saddle_);
    is_warm ? interior.start_near(point, run_.verdict.error) : interior.start_afresh();
    const double exact =
        terms_.is_rough() ? run_.goal : std::min(run_.goal, kOfRounding * problem.rounding_level());
    double best = kInfinity;
    for (const double pause : {kFirstPause, 1e-6, 1e-8, 1e-10, 1e-11}) {
      if (interior.error <= pause) continue;
      run_.steps += interior.run(pause, run_.left());
      // Atoms outside the sets are needed, and the next round has them.
      if (problem.error(interior.point, problem.all) > std::max(10 * interior.error, kNewtonFrom))
        break;
      Point sparse = interior.point;
      if (const double error =
              newton(problem, saddle_, exact, terms_.max_steps, run_.steps, sparse);
          error < best) {
        best = error;
        point = sparse;
      }
      if (best <= run_.goal || interior.is_stalled || run_.left() <= 0) break;
    }
    if (best <= std::max(interior.error, 0.5 * terms_.tol)) return best;
    point = interior.point;
    return interior.error;
  }

  void finish() {
    for (std::vector<char>& members : is_member_) members.clear();
    bool is_whole = false, is_cold = false;
    for (int round = 0; round < kMostRounds && run_.is_open(); round++) {
      const double margin = std::max(kLeastMargin, kMarginPerError * run_.verdict.error);
      const int added = run_.renew(-std::min(margin, 0.5),
                                   round == 0 ? -std::min(margin, 0.5) - 0.15 : -kInfinity);
      const BlockProblem problem(search_);
      Point point = problem.point();
      is_whole |= problem.size <= kWholeSets;
      const Sets sets = is_whole ? problem.all : widened_sets(point, margin);
      const bool is_warm = !is_cold && run_.is_close() && problem.delta > problem.floor;

      double error = kInfinity;
      if (is_warm && round > 0 && added > 0 && run_.verdict.error < kNewtonFrom) {
        Point sparse = point;
        error = newton(problem, saddle_, kOfRounding * problem.rounding_level(), terms_.max_steps,
                       run_.steps, sparse);
        if (error <= run_.goal) point = sparse;
      }
      if (error > run_.goal) error = solve_on(problem, sets, is_warm, point);
      problem.publish(point);
      run_.assess();
      if (search_.best_error <= kSettled) return;
      // What is left lies outside the sets, or else they were not solved. Then try the whole block,
      // which is always feasible, and then a start that cannot mislead.
      if (run_.verdict.error > 10 * error) continue;
      if (search_.best_error <= 0.5 * terms_.tol || (is_whole && !is_warm)) return;
      is_cold = std::exchange(is_whole, true);
    }
  }

  Search& search_;
  const Terms& terms_;
  Approach run_;
  Saddle saddle_;
  std::vector<char> is_member_[2];
};

}  // namespace

std::unique_ptr<Solver> complex_solver(Search& search) {
  return std::make_unique<ComplexSolver>(search);
}

}  // namespace dantzig
