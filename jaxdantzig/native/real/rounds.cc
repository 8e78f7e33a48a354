// The solver for real data: the simplex method on a block that is renewed round by round.
//
// At a small delta a poor block fits the data with all of its atoms, and the next round undoes
// that. So delta falls in stages, and a block is solved loosely while it is far from the last.
// A large solution is first approached by first-order steps.
#include <cmath>
#include <utility>

#include "approach/approach.h"
#include "design/solver.h"
#include "real/simplex.h"

namespace dantzig {
namespace {

struct Pace {
  // A stage's delta, as a share of the largest correlation with the residual. Smaller steps take
  // more rounds and fewer pivots.
  double stage;
  // Delta is not lowered while atoms outside leave a dual excess above this.
  double most_dual;
  // The slack of a loose solve. Less takes more pivots in a round, and leaves a better point.
  double slack;
  // Unused atoms make way with an excess under this. A lower one makes the block larger, and fewer
  // of them come back.
  double idle;
};
// Coherent atoms take each other's places, so that a long step undoes most of the last one.
constexpr Pace kBrisk{0.1, kInfinity, 0.35, 0}, kGentle{0.5, 0.5, 0.2, -0.2};
// They show in a first block that uses less than this share of its atoms, and still falls short.
constexpr double kCoherentShare = 0.5;
// With at most this many atoms for each unit of the rank, a block soon holds most of those that
// compete, and more stages only add pivots.
constexpr double kWideDesign = 8;
// A stage this close to delta goes there at once.
constexpr double kCloseToDelta = 1.5;
// Solves are exact once no excess is above this.
constexpr double kExactFrom = 0.5;
// A round brings in this many atoms, and this many more for each one in use. More save scans, and
// make the Gram matrix and each pivot dearer.
constexpr double kLeastAtoms = 16, kAtomsPerAtom = 0.25;
// Atoms come in with an excess above this.
constexpr double kWanted = -0.05;
// A rough solve leaves this share of `tol` as slack.
constexpr double kRoughSlack = 0.7;
// A pivot costs as much as a first-order step, and moves one atom. So from this many atoms on, a
// solve that is still far takes the approach, and comes back at this certificate. With fewer atoms
// the pivots are soon done, and a rougher point is a poor basis.
constexpr double kManyAtoms = 128, kHandover = 0.04;
// At a small delta POA is slow, and pivots are slower still. So it gets this many times its usual
// steps, and its point is taken up to this certificate. From a worse one the stages are quicker.
constexpr double kEffort = 4, kWorthAdopting = 2;
// A rough solve need not come back, so for it the approach pays from fewer atoms on. With fewer
// still it is finished exactly, which costs little and gives a refit better atoms.
constexpr double kManyRoughAtoms = 48;
// The basis nearest to a point may be singular but for rounding. With a misfit of this many times
// that of zero, the solve starts again from zero. Less would also give up bases that can recover.
constexpr double kRuined = 1e4;
// A solve that is stuck with a certificate above this has only run out of phases. It is taken up
// again this many times, which a hopeless problem pays for.
constexpr double kFarFromRounding = 0.01;
constexpr int kRetries = 4;
// Each round brings in an atom or lowers delta or the slack, so this only stops what should not be.
constexpr int kRoundsPerAtom = 8, kSpareRounds = 200;

class RealSolver : public Solver {
 public:
  explicit RealSolver(Search& search) : search_(search), approach_(search), simplex_(search) {}

  void start_from(const Entries& start) override {
    search_.start_from(start, search_.design.rank);
    is_started_ = true;
  }

  Answer solve() override {
    // What is infeasible stays so as delta falls.
    if (!ray_.empty()) return {ray_, 0, Stop::kInfeasible};
    approach_.steps = 0;
    first_pivot_ = simplex_.steps();
    const Stop stop = descend();
    const int steps = approach_.steps + simplex_.steps() - first_pivot_;
    return {stop == Stop::kInfeasible ? ray_ : search_.best, steps, stop};
  }

 private:
  // The level of the next stage, or 0 for the problem's own delta.
  double next_level(double level, const Verdict& verdict, const Pace& pace) const {
    if (std::min(verdict.dual, verdict.outside) > pace.most_dual) return level;
    const double misfit =
        std::min(verdict.misfit + least_delta_, level * (1 + std::max(verdict.primal, 0.0)));
    const double lower = std::min(level, pace.stage * misfit);
    return lower < kCloseToDelta * least_delta_ ? 0 : lower;
  }

  bool is_far(double level, const Verdict& verdict) const {
    return level > 0 || (!search_.holds_all() && verdict.outside > kExactFrom);
  }

  bool looks_coherent(const Verdict& first) const {
    return search_.design.q > kWideDesign * search_.design.rank && first.outside > kExactFrom &&
           simplex_.size() < kCoherentShare * search_.block.size();
  }

  void renew(double idle) {
    const int most = kLeastAtoms + kAtomsPerAtom * simplex_.size();
    search_.renew({most, kWanted, idle}, simplex_.slots_in_use());
  }

  // The count of pivots at which the steps of this solve are spent.
  int limit() const {
    return first_pivot_ +
           std::min(approach_.left(), std::numeric_limits<int>::max() - first_pivot_);
  }

  // Take the approach from the search's point. Returns whether it came close, and else goes back.
  bool approach() {
    const Entries before = search_.entries();
    const Terms& terms = search_.terms;
    const int pivots = simplex_.steps() - std::exchange(first_pivot_, simplex_.steps());
    approach_.begin(terms.goal(), pivots);
    approach_.follow_lasso();
    approach_.run_poa(terms.is_rough() ? approach_.goal : kHandover, kEffort);
    const bool is_near = approach_.verdict.error <= kWorthAdopting;
    if (!approach_.is_open()) return is_near;
    search_.start_from(is_near ? search_.entries() : before, search_.design.rank);
    approach_.assess();
    return is_near;
  }

  Stop descend() {
    const Terms& terms = search_.terms;
    const int q = search_.design.q;
    least_delta_ = kInfinity;
    for (int j = 0; j < q; j++) {
      least_delta_ = std::min(least_delta_, std::max(terms.delta[j], terms.floor[j]));
    }
    simplex_.forget_margins();
    double goal = terms.goal();
    Verdict verdict = is_started_ ? search_.assess(0, goal) : search_.review(0, goal);
    if (verdict.error <= goal) return Stop::kPrecisionLimit;
    // A basis from the last delta, or an exact start, is nearer than the approach would get.
    bool may_approach =
        !terms.may_be_infeasible && (is_started_ ? terms.is_rough() : simplex_.size() == 0);
    bool is_adopted = false, is_coherent = false, has_pivoted = false;
    int retries = 0;
    int atoms = is_started_ ? Support(search_.point.u, search_.block.size()).size() : 0;

    double level = kInfinity, rough_slack = terms.is_rough() ? kRoughSlack * terms.tol : 0;
    for (int64_t round = 0; round < int64_t{kRoundsPerAtom} * q + kSpareRounds; round++) {
      if (may_approach && (terms.is_rough() ? atoms >= kManyRoughAtoms
                                            : atoms >= kManyAtoms && is_far(level, verdict))) {
        may_approach = false;
        if (approach()) level = 0;
        verdict = approach_.verdict;
        is_started_ = true;
        if (approach_.left() <= 0) return Stop::kMaxSteps;
        if (!approach_.is_open()) break;
      }
      if (is_adopted && !(verdict.misfit < kRuined * search_.delta_max)) {
        search_.start_from({}, 0);
        simplex_.adopt_point();
        verdict = search_.assess(0, goal);
        level = kInfinity;
        atoms = 0;
        is_adopted = is_coherent = may_approach = is_started_ = false;
      }
      if (std::exchange(is_started_, false)) {
        simplex_.adopt_point();
        is_adopted = true;
      }
      const double final_slack = atoms < kManyRoughAtoms ? 0 : rough_slack;
      goal = atoms < kManyRoughAtoms ? terms.accuracy() : terms.goal();
      const Pace& pace = is_coherent && has_pivoted ? kGentle : kBrisk;
      if (level > 0) {
        level = next_level(level, verdict, pace);
        verdict = search_.review(level, level > 0 ? pace.slack : goal);
      }
      const double slack = is_far(level, verdict) ? std::max(pace.slack, final_slack) : final_slack;
      renew(pace.idle);
      const int pivots = simplex_.steps();
      Simplex::End end = simplex_.solve(level, slack, limit());
      for (; end == Simplex::End::kInfeasible; round++) {
        if (search_.assess_ray(simplex_.least_pivot()).outside <= 0) {
          ray_ = search_.entries();
          return Stop::kInfeasible;
        }
        // The block only grows here, so this ends.
        search_.renew({static_cast<int>(kLeastAtoms) + simplex_.size() / 4, 0, -kInfinity}, {});
        end = simplex_.solve(level, slack, limit());
      }
      atoms = simplex_.size();
      const bool is_final = level == 0 && slack == final_slack;
      verdict = search_.assess(level, is_final ? goal : pace.slack);
      has_pivoted = simplex_.steps() > pivots;
      if (round == 0) is_coherent = looks_coherent(verdict);
      const bool is_optimal = is_final && verdict.outside <= goal && slack == 0;
      if (is_optimal && simplex_.steps() < limit() && simplex_.allow_for_rounding()) {
        if (verdict.error < 2 * search_.best_error + terms.tol) search_.forget_best();
        continue;
      }
      if (verdict.error <= goal) break;
      if (end == Simplex::End::kLimit) return Stop::kMaxSteps;
      if (!is_final) continue;
      if (end == Simplex::End::kStuck && verdict.error > kFarFromRounding && retries++ < kRetries)
        continue;
      // What is left is inside the block: its slack, or rounding that more atoms will not mend.
      const double inside =
          end == Simplex::End::kSolved ? 0 : 0.5 * std::max(verdict.primal, verdict.dual);
      if (verdict.outside <= std::max(goal, inside)) {
        if (final_slack == 0) break;
        rough_slack = rough_slack > 0.1 * terms.tol ? rough_slack / 2 : 0;
      }
    }
    return Stop::kPrecisionLimit;
  }

  Search& search_;
  Approach approach_;
  Simplex simplex_;
  Entries ray_;
  bool is_started_ = false;  // The search has a point that the simplex method has not taken up.
  int first_pivot_ = 0;
  double least_delta_ = 0;
};

}  // namespace

std::unique_ptr<Solver> real_solver(Search& search) { return std::make_unique<RealSolver>(search); }

}  // namespace dantzig
