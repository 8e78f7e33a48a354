// The solver for real data: the simplex method on a working set that pricing updates.
//
// At a small delta a poor working set fits the data with all of its atoms, and the next outer
// iteration undoes that. So delta falls in stages, and a working set is solved loosely while it is
// far from the last. A large solution gets a warm start from first-order steps, and one that nears
// the number of rows from an interior-point method.
#include "design/solver.h"

#include <cmath>
#include <utility>

#include "real/interior.h"
#include "real/simplex.h"
#include "warm_start/warm_start.h"

namespace dantzig {
namespace {

struct Pace {
  // A stage's delta, as a share of the largest correlation with the residual. Smaller steps take
  // more outer iterations and fewer pivots.
  double stage;
  // Delta is not lowered while atoms outside leave a dual violation above this.
  double most_dual;
  // The slack of a loose solve. Less takes more pivots in an outer iteration, and leaves a better
  // point.
  double slack;
  // Unused atoms make way with a violation under this. A lower one makes the working set larger,
  // and fewer of them come back.
  double idle;
};
// Coherent atoms replace each other, so that a long step undoes most of the last one.
constexpr Pace kBrisk{0.1, kInfinity, 0.35, 0}, kGentle{0.5, 0.5, 0.2, -0.2};
// They show in a first working set that uses less than this share of its atoms, and still falls
// short.
constexpr double kCoherentShare = 0.5;
// With at most this many atoms for each unit of the rank, a working set soon holds most of those
// that compete, and more stages only add pivots.
constexpr double kWideDesign = 8;
// A stage this close to delta goes there at once.
constexpr double kCloseToDelta = 1.5;
// Solves are exact once no violation is above this.
constexpr double kExactFrom = 0.5;
// An outer iteration brings in this many atoms, and this many more for each one in use. More save
// scans, and make the Gram matrix and each pivot dearer.
constexpr double kLeastAtoms = 16, kAtomsPerAtom = 0.25;
// Atoms come in with a violation above this.
constexpr double kWanted = -0.05;
// A rough solve leaves this share of `tol` as slack.
constexpr double kRoughSlack = 0.7;
// A pivot costs as much as a first-order step, and moves one atom. So from this many atoms on, a
// solve that is still far takes the warm start, and comes back at this certificate. With fewer
// atoms the pivots are soon done, and a rougher point is a poor basis.
constexpr double kManyAtoms = 128, kHandover = 0.04;
// At a small delta POA is slow, and pivots are slower still. So it gets this many times its usual
// steps, and its point is taken up to this certificate. From a worse one the stages are quicker.
constexpr double kEffort = 4, kWorthAdopting = 2;
// The interior-point method takes over where the lasso has this share of the rank in atoms. It is
// slower than POA with fewer, and far quicker with more.
constexpr double kSaturated = 0.9;
// It also takes over from a basis with this share while stages remain, or from any far one once
// the pivots have done a third of its own work: these many times n^3, n^2 and n q entries.
constexpr double kSaturating = 0.5, kCubicWork = 1.3, kSquareWork = 260, kPassWork = 4;
// With over this many times n^2 atoms its passes cost more than the pivots that it saves.
constexpr double kWidest = 3;
// A rough solve need not come back, so for it the warm start pays from fewer atoms on. With fewer
// still it is solved exactly, which costs little and gives a refit better atoms.
constexpr double kManyRoughAtoms = 48;
// The basis nearest to a point may be singular but for rounding. With a primal activity of this
// many times that of zero, the solve starts again from zero. Less would also give up bases that can
// recover.
constexpr double kRuined = 1e4;
// A solve that is stuck with a certificate above this has only run out of phases. It is taken up
// again this many times, which a hopeless problem pays for.
constexpr double kFarFromRounding = 0.01;
constexpr int kRetries = 4;
// Each outer iteration brings in an atom or lowers delta or the slack, so this only stops what
// should not be.
constexpr int kIterationsPerAtom = 8, kSpareIterations = 200;

class RealSolver : public Solver {
 public:
  explicit RealSolver(Search& search) : search_(search), warm_start_(search), simplex_(search) {}

  void start_from(const Entries& start) override {
    search_.start_from(start, search_.design.rank);
    is_started_ = true;
  }

  Answer solve() override {
    // What is infeasible stays so as delta falls.
    if (!ray_.empty()) return {ray_, 0, Stop::kInfeasible};
    warm_start_.steps = 0;
    first_pivot_ = simplex_.steps();
    const Stop stop = descend();
    const int steps = warm_start_.steps + simplex_.steps() - first_pivot_;
    return {stop == Stop::kInfeasible ? ray_ : search_.best, steps, stop};
  }

 private:
  // The level of the next stage, or 0 for the problem's own delta.
  double next_level(double level, const KktResiduals& kkt, const Pace& pace) const {
    if (std::min(kkt.dual, kkt.outside) > pace.most_dual) return level;
    const double activity =
        std::min(kkt.activity + least_delta_, level * (1 + std::max(kkt.primal, 0.0)));
    const double lower = std::min(level, pace.stage * activity);
    return lower < kCloseToDelta * least_delta_ ? 0 : lower;
  }

  bool is_far(double level, const KktResiduals& kkt) const {
    return level > 0 || (!search_.holds_all() && kkt.outside > kExactFrom);
  }

  bool looks_coherent(const KktResiduals& first) const {
    return search_.design.q > kWideDesign * search_.design.rank && first.outside > kExactFrom &&
           simplex_.size() < kCoherentShare * search_.working_set.size();
  }

  void price(double idle) {
    const int most = kLeastAtoms + kAtomsPerAtom * simplex_.size();
    search_.price({most, kWanted, idle}, simplex_.slots_in_use());
  }

  // The count of pivots at which the steps of this solve are spent.
  int limit() const {
    return first_pivot_ +
           std::min(warm_start_.left(), std::numeric_limits<int>::max() - first_pivot_);
  }

  bool wants_interior(double level, double work) const {
    const double n = search_.design.rank;
    if (!has_interior_ || search_.terms.is_rough()) return false;
    if (level > 0 && simplex_.size() >= kSaturating * n) return true;
    return work > n * (n * (kCubicWork * n + kSquareWork) + kPassWork * search_.design.q);
  }

  // Take a warm start from the search's point: first-order steps if asked, and the interior-point
  // method where they would be slow or fall short. Unless it returns true, it goes back.
  bool warm_start(bool first_order) {
    Entries start = search_.entries();
    const Terms& terms = search_.terms;
    const int pivots = simplex_.steps() - std::exchange(first_pivot_, simplex_.steps());
    warm_start_.begin(terms.goal(), warm_start_.steps + pivots);
    const double most_atoms =
        has_interior_ && !terms.is_rough() ? kSaturated * search_.design.rank : kInfinity;
    bool is_near = false;
    int most = search_.design.rank;
    if (first_order && warm_start_.follow_lasso(most_atoms)) {
      warm_start_.run_poa(terms.is_rough() ? warm_start_.goal : kHandover, kEffort);
      is_near = warm_start_.kkt.error <= kWorthAdopting;
      if (!warm_start_.is_open()) return is_near;
      if (is_near) start = search_.entries();
    }
    // POA's point is no use with more atoms than a basis, and n^3 would not repay a small support.
    const double share = static_cast<double>(search_.support_size()) / search_.design.rank;
    if (has_interior_ && (!first_order || share > (is_near ? 1 : kSaturating))) {
      has_interior_ = false;
      const Entries basis = interior_point(search_, terms.max_steps, warm_start_.steps);
      if (!basis.empty()) start = basis;
      is_near |= !basis.empty();
      most = search_.design.q;
    }
    search_.start_from(start, most);
    warm_start_.assess();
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
    const double n = search_.design.rank;
    has_interior_ =
        search_.design.matrix && !terms.may_be_infeasible && n < q && q < kWidest * n * n;
    double goal = terms.goal();
    KktResiduals kkt = is_started_ ? search_.assess(0, goal) : search_.review(0, goal);
    if (kkt.error <= goal) return Stop::kPrecisionLimit;
    // A basis from the last delta, or an exact start, is nearer than the warm start would get.
    bool may_warm_start =
        !terms.may_be_infeasible && (is_started_ ? terms.is_rough() : simplex_.size() == 0);
    bool is_adopted = false, is_coherent = false, has_pivoted = false;
    int retries = 0;
    int atoms = is_started_ ? search_.support_size() : 0;

    double work = 0, level = kInfinity,
           rough_slack = terms.is_rough() ? kRoughSlack * terms.tol : 0;
    for (int64_t iteration = 0; iteration < int64_t{kIterationsPerAtom} * q + kSpareIterations;
         iteration++) {
      const bool has_many =
          terms.is_rough() ? atoms >= kManyRoughAtoms : atoms >= kManyAtoms && is_far(level, kkt);
      const bool is_slow = iteration > 0 && is_far(level, kkt) && wants_interior(level, work);
      if ((may_warm_start && has_many) || is_slow) {
        may_warm_start = false;
        if (warm_start(!is_slow)) level = 0;
        kkt = warm_start_.kkt;
        is_started_ = true;
        if (warm_start_.left() <= 0) return Stop::kMaxSteps;
        if (!warm_start_.is_open()) break;
      }
      if (is_adopted && !(kkt.activity < kRuined * search_.delta_max)) {
        search_.start_from({}, 0);
        simplex_.adopt_point();
        kkt = search_.assess(0, goal);
        level = kInfinity;
        atoms = 0;
        is_adopted = is_coherent = may_warm_start = is_started_ = false;
      }
      if (std::exchange(is_started_, false)) {
        simplex_.adopt_point();
        is_adopted = true;
      }
      const double final_slack = atoms < kManyRoughAtoms ? 0 : rough_slack;
      goal = atoms < kManyRoughAtoms ? terms.accuracy() : terms.goal();
      const Pace& pace = is_coherent && has_pivoted ? kGentle : kBrisk;
      if (level > 0) {
        level = next_level(level, kkt, pace);
        kkt = search_.review(level, level > 0 ? pace.slack : goal);
      }
      const double slack = is_far(level, kkt) ? std::max(pace.slack, final_slack) : final_slack;
      price(pace.idle);
      const int pivots = simplex_.steps();
      Simplex::End end = simplex_.solve(level, slack, limit());
      for (; end == Simplex::End::kInfeasible; iteration++) {
        if (search_.assess_ray(simplex_.least_pivot()).outside <= 0) {
          ray_ = search_.entries();
          return Stop::kInfeasible;
        }
        // The working set only grows here, so this ends.
        search_.price({static_cast<int>(kLeastAtoms) + simplex_.size() / 4, 0, -kInfinity}, {});
        end = simplex_.solve(level, slack, limit());
      }
      atoms = simplex_.size();
      const bool is_final = level == 0 && slack == final_slack;
      kkt = search_.assess(level, is_final ? goal : pace.slack);
      has_pivoted = simplex_.steps() > pivots;
      work += 1.0 * (simplex_.steps() - pivots) * atoms * (atoms + search_.working_set.size());
      if (iteration == 0) is_coherent = looks_coherent(kkt);
      const bool is_optimal = is_final && kkt.outside <= goal && slack == 0;
      if (is_optimal && simplex_.steps() < limit() && simplex_.allow_for_rounding()) {
        if (kkt.error < 2 * search_.best_error + terms.tol) search_.forget_best();
        continue;
      }
      if (kkt.error <= goal) break;
      if (end == Simplex::End::kLimit) return Stop::kMaxSteps;
      if (!is_final) continue;
      if (end == Simplex::End::kStuck && kkt.error > kFarFromRounding && retries++ < kRetries)
        continue;
      // What is left is inside the working set: its slack, or rounding that more atoms will not
      // remove.
      const double inside = end == Simplex::End::kSolved ? 0 : 0.5 * std::max(kkt.primal, kkt.dual);
      if (kkt.outside <= std::max(goal, inside)) {
        if (final_slack == 0) break;
        rough_slack = rough_slack > 0.1 * terms.tol ? rough_slack / 2 : 0;
      }
    }
    return Stop::kPrecisionLimit;
  }

  Search& search_;
  WarmStart warm_start_;
  Simplex simplex_;
  Entries ray_;
  bool is_started_ = false;  // The search has a point that the simplex method has not taken up.
  int first_pivot_ = 0;
  double least_delta_ = 0;
  bool has_interior_ = false;  // The interior-point method suits the design, and has not run yet.
};

}  // namespace

std::unique_ptr<Solver> real_solver(Search& search) { return std::make_unique<RealSolver>(search); }

}  // namespace dantzig
