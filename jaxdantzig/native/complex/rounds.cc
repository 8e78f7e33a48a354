// The solver for complex data, on a block that is renewed round by round: the lasso, then restarted
// POA to a loose certificate, then an interior-point method and Newton's method.
#include <cmath>
#include <utility>

#include "complex/approach.h"
#include "complex/finish.h"
#include "design/solver.h"

namespace dantzig {
namespace {

// The lasso's penalty falls by this factor in a round, and to no less than this share of delta_max.
constexpr double kStage = 0.3, kLeastPenalty = 1e-4;
// With no excess above this the lasso is done, and a start with such a certificate needs none.
constexpr double kClose = 0.3;
// A round brings in this many atoms, and this many more for each one in use.
constexpr double kLeastAtoms = 24, kAtomsPerAtom = 0.4;
// Atoms come in with an excess above the first, and make way with one under the second.
constexpr double kWanted = -0.1, kIdle = -0.1;
// POA hands over at this certificate, or after so many steps and so many more for each slot. Its
// steps are far cheaper than the finish's, the more so on a large block, but gain less and less.
constexpr double kHandover = 0.02, kPoaSteps = 100, kPoaStepsPerSlot = 1;
// A round of POA aims at this share of the certificate that it starts from.
constexpr double kRoundGain = 0.3;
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
// A bound that only stops what should not be.
constexpr int kMostRounds = 100;

class ComplexSolver : public Solver {
 public:
  explicit ComplexSolver(Search& search) : search_(search), terms_(search.terms) {}

  void start_from(const Entries& start) override {
    search_.start_from(start, 4 * search_.design.rank);
  }

  Answer solve() override {
    steps_ = 0;
    // A margin for the caller's rounding.
    goal_ = terms_.is_rough() ? 0.95 * terms_.tol : terms_.accuracy();
    verdict_ = search_.assess(0, goal_);
    if (is_open() && verdict_.error > kClose) follow_lasso();
    const double handover = terms_.is_rough() ? goal_ : std::max(goal_, kHandover);
    approach(handover, [&] { return kPoaSteps + kPoaStepsPerSlot * search_.block.size(); });
    finish();
    // POA is slow, but no factorisation limits its accuracy.
    if (is_open() && search_.best_error > 0.5 * terms_.tol) {
      search_.start_from(search_.best, search_.design.q);
      verdict_ = search_.assess(0, goal_);
      approach(0.5 * terms_.tol, [] { return kInfinity; });
    }
    return {search_.best, steps_, left() > 0 ? Stop::kPrecisionLimit : Stop::kMaxSteps};
  }

 private:
  int left() const { return terms_.max_steps - steps_; }
  bool is_open() const { return search_.best_error > goal_ && left() > 0; }

  // Returns how many atoms came in.
  int renew(double wanted, double idle) {
    std::vector<char> in_use(search_.block.size());
    int count = 0;
    for (size_t slot = 0; slot < in_use.size(); slot++) {
      in_use[slot] = search_.point.u.get(slot) != 0.0 || search_.point.tau.get(slot) != 0.0;
      count += search_.point.u.get(slot) != 0.0;
    }
    const int most = kLeastAtoms + kAtomsPerAtom * count;
    return search_.renew({most, wanted, idle}, in_use).size();
  }

  void follow_lasso() {
    const double delta = max_magnitude(terms_.delta, search_.design.q);
    const double least = kLeastPenalty * search_.delta_max;
    const double last = delta > least ? 0 : least;
    search_.point.tau.clear();
    double level = kInfinity;
    for (int round = 0; round < kMostRounds && left() > 0; round++) {
      level = std::min(level, kStage * (verdict_.misfit + delta));
      if (level < std::max(delta, least)) level = last;
      search_.review(level, kClose);
      search_.ignore_dual();
      renew(kWanted, kIdle);
      const BlockProblem problem(search_);
      Point point = problem.point();
      steps_ += lasso(problem, level, left(), point);
      problem.publish(point);
      verdict_ = search_.assess(level, kClose);
      if (level == last && verdict_.outside < kClose) break;
    }
    const BlockProblem problem(search_);
    Point point = problem.point();
    steps_ += match_dual(problem, left(), point);
    problem.publish(point);
    verdict_ = search_.assess(0, goal_);
  }

  template <class Budget>
  void approach(double tol, const Budget& budget) {
    const int first = steps_;
    for (int round = 0; round < kMostRounds && is_open() && verdict_.error > tol; round++) {
      const int limit = std::min<double>(left(), budget() - (steps_ - first));
      if (limit <= 0) return;
      renew(kWanted, kIdle);
      const BlockProblem problem(search_);
      Point point = problem.point();
      // While atoms are missing, a block is not worth solving well.
      const double aim = std::max(0.8 * tol, kRoundGain * std::min(verdict_.error, 1.0));
      steps_ += poa_.run(problem, aim, limit, point);
      problem.publish(point);
      verdict_ = search_.assess(0, tol);
      if (problem.error(point, problem.all) > aim) return;
    }
  }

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
    is_warm ? interior.start_near(point, verdict_.error) : interior.start_afresh();
    const double exact =
        terms_.is_rough() ? goal_ : std::min(goal_, kOfRounding * problem.rounding_level());
    double best = kInfinity;
    for (const double pause : {kFirstPause, 1e-6, 1e-8, 1e-10, 1e-11}) {
      if (interior.error <= pause) continue;
      steps_ += interior.run(pause, left());
      // Atoms outside the sets are needed, and the next round has them.
      if (problem.error(interior.point, problem.all) > std::max(10 * interior.error, kNewtonFrom))
        break;
      Point sparse = interior.point;
      if (const double error = newton(problem, saddle_, exact, terms_.max_steps, steps_, sparse);
          error < best) {
        best = error;
        point = sparse;
      }
      if (best <= goal_ || interior.is_stalled || left() <= 0) break;
    }
    if (best <= std::max(interior.error, 0.5 * terms_.tol)) return best;
    point = interior.point;
    return interior.error;
  }

  void finish() {
    for (std::vector<char>& members : is_member_) members.clear();
    bool is_whole = false, is_cold = false;
    for (int round = 0; round < kMostRounds && is_open(); round++) {
      const double margin = std::max(kLeastMargin, kMarginPerError * verdict_.error);
      const int added =
          renew(-std::min(margin, 0.5), round == 0 ? -std::min(margin, 0.5) - 0.15 : -kInfinity);
      const BlockProblem problem(search_);
      Point point = problem.point();
      is_whole |= problem.size <= kWholeSets;
      const Sets sets = is_whole ? problem.all : widened_sets(point, margin);
      const bool is_warm = !is_cold && verdict_.error < kClose && problem.delta > problem.floor;

      double error = kInfinity;
      if (is_warm && round > 0 && added > 0 && verdict_.error < kNewtonFrom) {
        Point sparse = point;
        error = newton(problem, saddle_, kOfRounding * problem.rounding_level(), terms_.max_steps,
                       steps_, sparse);
        if (error <= goal_) point = sparse;
      }
      if (error > goal_) error = solve_on(problem, sets, is_warm, point);
      problem.publish(point);
      verdict_ = search_.assess(0, goal_);
      // What is left lies outside the sets, or else they were not solved. Then try the whole block,
      // which is always feasible, and then a start that cannot mislead.
      if (verdict_.error > 10 * error) continue;
      if (search_.best_error <= 0.5 * terms_.tol || (is_whole && !is_warm)) return;
      is_cold = std::exchange(is_whole, true);
    }
  }

  Search& search_;
  const Terms& terms_;
  RestartedPoa poa_;
  Saddle saddle_;
  std::vector<char> is_member_[2];
  Verdict verdict_;  // On the search's point.
  double goal_ = 0;
  int steps_ = 0;
};

}  // namespace

std::unique_ptr<Solver> complex_solver(Search& search) {
  return std::make_unique<ComplexSolver>(search);
}

}  // namespace dantzig
