// The solver for real data: the simplex method on a block that is renewed round by round.
//
// At a small delta a poor block fits the data with all of its atoms, and the next round undoes
// that. So delta falls in stages, and a block is solved loosely while it is far from the last.
#include <cmath>
#include <utility>

#include "design/solver.h"
#include "real/simplex.h"

namespace dantzig {
namespace {

// A stage's delta, as a share of the largest correlation with the residual. Smaller steps take
// more rounds and fewer pivots. A stage this close to delta goes there at once.
constexpr double kStage = 0.1, kCloseToDelta = 1.5;
// The slack of a loose solve. Solves are exact once no excess is above the second.
constexpr double kSlack = 0.35, kExactFrom = 0.5;
// A round brings in this many atoms, and this many more for each one in use. More save scans, and
// make the Gram matrix and each pivot dearer.
constexpr double kLeastAtoms = 16, kAtomsPerAtom = 0.25;
// Atoms come in with an excess above the first, and make way with one under the second.
constexpr double kWanted = -0.05, kIdle = 0;
// A rough solve leaves this share of `tol` as slack.
constexpr double kRoughSlack = 0.7;
// Each round brings in an atom or lowers delta or the slack, so this only stops what should not be.
constexpr int kRoundsPerAtom = 8, kSpareRounds = 200;

class RealSolver : public Solver {
 public:
  explicit RealSolver(Search& search) : search_(search), simplex_(search) {}

  void start_from(const Entries& start) override {
    search_.start_from(start, search_.design.rank);
    is_started_ = true;
  }

  Answer solve() override {
    // What is infeasible stays so as delta falls.
    if (!ray_.empty()) return {ray_, 0, Stop::kInfeasible};
    const Terms& terms = search_.terms;
    const int first = simplex_.steps();
    const int limit = first + std::min(terms.max_steps, std::numeric_limits<int>::max() - first);
    const Stop stop = descend(limit);
    return {stop == Stop::kInfeasible ? ray_ : search_.best, simplex_.steps() - first, stop};
  }

 private:
  // The level of the next stage, or 0 for the problem's own delta.
  double next_level(double level, const Verdict& verdict) const {
    const double misfit =
        std::min(verdict.misfit + least_delta_, level * (1 + std::max(verdict.primal, 0.0)));
    const double lower = std::min(level, kStage * misfit);
    return lower < kCloseToDelta * least_delta_ ? 0 : lower;
  }

  void renew(double wanted) {
    const int most = kLeastAtoms + kAtomsPerAtom * simplex_.size();
    search_.renew({most, wanted, kIdle}, simplex_.slots_in_use());
  }

  Stop descend(int limit) {
    const Terms& terms = search_.terms;
    const int q = search_.design.q;
    least_delta_ = kInfinity;
    for (int j = 0; j < q; j++) {
      least_delta_ = std::min(least_delta_, std::max(terms.delta[j], terms.floor[j]));
    }
    simplex_.forget_margins();
    // A margin for the caller's rounding.
    const double goal = terms.is_rough() ? 0.95 * terms.tol : terms.accuracy();
    Verdict verdict = is_started_ ? search_.assess(0, goal) : search_.review(0, goal);
    if (verdict.error <= goal) return Stop::kPrecisionLimit;
    if (std::exchange(is_started_, false)) simplex_.adopt_point();

    double level = kInfinity, final_slack = terms.is_rough() ? kRoughSlack * terms.tol : 0;
    for (int64_t round = 0; round < int64_t{kRoundsPerAtom} * q + kSpareRounds; round++) {
      if (level > 0) {
        level = next_level(level, verdict);
        verdict = search_.review(level, level > 0 ? kSlack : goal);
      }
      const bool is_far = level > 0 || (!search_.holds_all() && verdict.outside > kExactFrom);
      const double slack = is_far ? std::max(kSlack, final_slack) : final_slack;
      renew(kWanted);
      Simplex::End end = simplex_.solve(level, slack, limit);
      for (; end == Simplex::End::kInfeasible; round++) {
        if (search_.assess_ray(simplex_.least_pivot()).outside <= 0) {
          ray_ = search_.entries();
          return Stop::kInfeasible;
        }
        // The block only grows here, so this ends.
        search_.renew({static_cast<int>(kLeastAtoms) + simplex_.size() / 4, 0, -kInfinity}, {});
        end = simplex_.solve(level, slack, limit);
      }
      const bool is_final = level == 0 && slack == final_slack;
      verdict = search_.assess(level, is_final ? goal : kSlack);
      const bool is_optimal = is_final && verdict.outside <= goal && slack == 0;
      if (is_optimal && simplex_.steps() < limit && simplex_.allow_for_rounding()) {
        search_.forget_best();
        continue;
      }
      if (verdict.error <= goal) break;
      if (end == Simplex::End::kLimit) return Stop::kMaxSteps;
      if (!is_final) continue;
      // What is left is inside the block: its slack, or rounding that more atoms will not mend.
      const double inside =
          end == Simplex::End::kSolved ? 0 : 0.5 * std::max(verdict.primal, verdict.dual);
      if (verdict.outside <= std::max(goal, inside)) {
        if (final_slack == 0) break;
        final_slack = final_slack > 0.1 * terms.tol ? final_slack / 2 : 0;
      }
    }
    return Stop::kPrecisionLimit;
  }

  Search& search_;
  Simplex simplex_;
  Entries ray_;
  bool is_started_ = false;
  double least_delta_ = 0;
};

}  // namespace

std::unique_ptr<Solver> real_solver(Search& search) { return std::make_unique<RealSolver>(search); }

}  // namespace dantzig
