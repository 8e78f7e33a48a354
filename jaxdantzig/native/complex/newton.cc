// A point is optimal when POA's step leaves it fixed. That step names the active atoms, and on them
// the conditions slope = radius * value / |value| are smooth.
#include "complex/polish.h"

namespace dantzig {
namespace {

constexpr int kMostSteps = 6;
// A rigid constraint is a stiff spring, which each further step pulls tighter. That also keeps the
// system regular where the active sets are degenerate. More compliance is safer, and takes more
// steps.
constexpr double kDualCompliance = 1e-7, kPrimalCompliance = 1e-10;
// A step has helped if it cuts the certificate to this share.
constexpr double kHelpful = 0.3;
// Before rounding sets in, at this multiple of its level, a step may lose ground to change the
// sets.
constexpr double kAboveRounding = 30;

}  // namespace

double newton(const Subproblem& problem, Saddle& saddle, double tol, int limit, int& steps,
              Point& point) {
  const NaturalSteps natural(problem, point);
  Point latest = point;
  double best = kInfinity, error = kInfinity;
  for (int taken = 0; taken < kMostSteps && steps < limit && best > tol; taken++) {
    Sets active;
    std::vector<Spring> springs;
    for (int side : {kU, kTau}) {
      for (int slot = 0; slot < problem.size; slot++) {
        const double step = natural.of(side, slot), radius = problem.radius[side][slot];
        const Complex moved = latest.value[side].get(slot) + step * latest.slope[side].get(slot);
        const Complex value = shrink(moved, step * radius);
        latest.value[side].set(slot, value);
        if (value == 0.0) continue;
        active[side].push_back(slot);
        const double size = modulus(value), stiff = natural.of(kTau, slot);
        const double along = side == kU ? kPrimalCompliance * stiff : stiff / kDualCompliance;
        const double across = side == kU ? along + radius / size : std::min(size / radius, along);
        springs.push_back({value / size, along, across});
      }
    }
    problem.follow(latest);
    std::vector<Complex> residual;
    for (int side : {kU, kTau}) {
      for (int slot : active[side]) {
        const Complex direction = springs[residual.size()].direction;
        residual.push_back(latest.slope[side].get(slot) - problem.radius[side][slot] * direction);
      }
    }
    saddle.factorise(problem, active, std::move(springs));
    const std::vector<Complex> moves = saddle.solve(residual);
    auto move = moves.begin();
    for (int side : {kU, kTau}) {
      for (int slot : active[side])
        latest.value[side].set(slot, latest.value[side].get(slot) + *move++);
    }
    problem.follow(latest);
    steps++;

    const double before = error;
    error = problem.error(latest, problem.all);
    if (error < best) {
      best = error;
      point = latest;
    }
    const bool is_near = error < 1 && error > kAboveRounding * problem.rounding_level();
    if (!(error < kHelpful * before) && !is_near) break;
  }
  return best;
}

}  // namespace dantzig
