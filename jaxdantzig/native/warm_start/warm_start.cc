#include "warm_start/warm_start.h"

namespace dantzig {
namespace {

// The lasso's penalty falls by this factor in an outer iteration, and to no less than this share of
// delta_max.
constexpr double kStage = 0.22, kLeastPenalty = 1e-4;
// With no violation above this the lasso is done, and a start with such a certificate needs none.
constexpr double kClose = 0.3;
// An outer iteration brings in this many atoms, and this many more for each one in use. More save
// scans, and make the Gram matrix and each step dearer.
constexpr double kLeastAtoms = 24, kAtomsPerAtom = 0.3;
// Atoms come in with a violation above the first, and make way with one under the second.
constexpr double kWanted = -0.03, kIdle = -0.05;
// POA usually takes at most so many steps, and so many more for each slot. Its steps are far
// cheaper than an exact method's, the more so on a large working set, but gain less and less.
constexpr double kPoaSteps = 100, kPoaStepsPerSlot = 1;
// An outer iteration of POA aims at the first share of the certificate that it starts from, or at
// the second share of the tolerance, which leaves room for the atoms outside.
constexpr double kIterationGain = 0.3, kOfTol = 0.8;
// A bound that only stops what should not be.
constexpr int kMostIterations = 100;

}  // namespace

void WarmStart::begin(double certificate, int spent) {
  steps = spent;
  goal = certificate;
  assess();
}

bool WarmStart::is_close() const { return kkt.error <= kClose; }

int WarmStart::price(double wanted, double idle) {
  std::vector<char> in_use(search_.working_set.size());
  int count = 0;
  for (size_t slot = 0; slot < in_use.size(); slot++) {
    in_use[slot] = search_.point.u.get(slot) != 0.0 || search_.point.tau.get(slot) != 0.0;
    count += search_.point.u.get(slot) != 0.0;
  }
  const int most = kLeastAtoms + kAtomsPerAtom * count;
  return search_.price({most, wanted, idle}, in_use).size();
}

bool WarmStart::follow_lasso(double most_atoms) {
  if (!is_open() || is_close()) return true;
  const double delta = max_magnitude(search_.terms.delta, search_.design.q);
  const double least = kLeastPenalty * search_.delta_max;
  const double last = delta > least ? 0 : least;
  search_.point.tau.clear();
  double level = kInfinity;
  for (int iteration = 0; iteration < kMostIterations && left() > 0; iteration++) {
    level = std::min(level, kStage * (kkt.activity + delta));
    if (level < std::max(delta, least)) level = last;
    search_.review(level, kClose);
    search_.ignore_dual();
    price(kWanted, kIdle);
    const Subproblem problem(search_);
    Point point = problem.point();
    steps += lasso(problem, level, left(), point);
    problem.publish(point);
    kkt = search_.assess(level, kClose);
    if (search_.support_size() > most_atoms) return false;
    if (level == last && kkt.outside < kClose) break;
  }
  const Subproblem problem(search_);
  Point point = problem.point();
  steps += match_dual(problem, left(), point);
  problem.publish(point);
  assess();
  return true;
}

void WarmStart::run_poa(double tol, double effort) {
  const int first = steps;
  for (int iteration = 0; iteration < kMostIterations && is_open() && kkt.error > tol;
       iteration++) {
    const double budget = effort * (kPoaSteps + kPoaStepsPerSlot * search_.working_set.size());
    const int limit = std::clamp<double>(budget - (steps - first), 0, left());
    if (limit == 0) return;
    price(kWanted, kIdle);
    const Subproblem problem(search_);
    Point point = problem.point();
    // While atoms are missing, a working set is not worth solving well.
    const double aim = std::max(kOfTol * tol, kIterationGain * std::min(kkt.error, 1.0));
    steps += poa_.run(problem, aim, limit, point);
    problem.publish(point);
    kkt = search_.assess(0, tol);
    if (problem.error(point, problem.all) > aim) return;
  }
}

}  // namespace dantzig
