#include "complex/polish.h"

namespace dantzig {
namespace {

constexpr int kMostSteps = 80;
// The share of the way to the cones' boundary that a step goes. A shorter step than this stalls.
constexpr double kStepShare = 0.99, kLeastStep = 1e-4;
// A start is at least this far from the point that it is near. A closer one shortens the first
// steps.
constexpr double kLeastDistance = 1e-3, kDistance = 1;
// Under this certificate, a rise by this factor means that the factorisation has run out of digits.
constexpr double kNearTheEnd = 1e-4, kLargestRise = 10;
// As delta nears 0 the constraints turn rigid, and their rounding swamps the rest of the system. A
// proximal term on tau of this size lets them yield a little, which later steps take back.
constexpr double kProximal = 4e-10;

}  // namespace

Interior::Interior(const Subproblem& problem, Sets sets, Saddle& saddle)
    : point(problem.size, true), problem_(problem), sets_(std::move(sets)), saddle_(saddle) {
  for (int side : {kU, kTau}) {
    for (int slot : sets_[side]) members_.push_back({side, slot, {}, {}});
  }
}

Cone Interior::goal(const Member& member, const Point& at) const {
  return {problem_.radius[member.side][member.slot], -at.slope[member.side].get(member.slot)};
}

void Interior::start_afresh() {
  const double dearest = max_magnitude(problem_.radius[kU], problem_.size);
  const double sizes[] = {problem_.delta_max, dearest > 0 ? dearest : 1};
  for (Member& member : members_) {
    member.x = {sizes[member.side], 0};
    member.y = {sizes[1 - member.side], 0};
  }
  problem_.follow(point);
}

void Interior::start_near(const Point& near, double distance) {
  const NaturalSteps steps(problem_, near);
  const double mu = steps.primal * steps.dual * std::max(kDistance * distance, kLeastDistance);
  for (Member& member : members_) {
    const double root = std::sqrt(steps.of(member.side, member.slot));
    const Complex value = near.value[member.side].get(member.slot);
    const auto [x, y] =
        centred(Cone{modulus(value), value} * (1 / root) - goal(member, near) * root, mu);
    member.x = x * root;
    member.y = y * (1 / root);
    point.value[member.side].set(member.slot, member.x.v);
  }
  problem_.follow(point);
}

// With the scaling, dy = c - H dx for H = scale^2 (2 w w^T - diag(1, -1, -1)). Eliminating dx.t
// leaves scale^2 across w.v, and scale^2 / spread along it.
void Interior::step() {
  const int count = members_.size();
  std::vector<Scaling> scalings;
  std::vector<Spring> springs;
  double mu = 0, longest = 0;
  for (int slot : sets_[kU]) longest = std::max(longest, modulus(point.value[kU].get(slot)));
  const double proximal = kProximal * longest / problem_.mean_cost(point);
  for (const Member& member : members_) {
    const Scaling& s = scalings.emplace_back(member.x, member.y);
    const double across = s.scale * s.scale, along = across / (1 + 2 * squared(s.w.v));
    springs.push_back(member.side == kU ? Spring{direction_of(s.w.v), along, across}
                                        : Spring{direction_of(s.w.v), 1 / (along + proximal),
                                                 1 / (across + proximal)});
    mu += member.x.times(member.y).t / count;
  }
  saddle_.factorise(problem_, sets_, springs);

  // The predictor comes from zeros, and the corrector from the predictor.
  std::vector<Cone> dx(count), dy(count);
  std::vector<Complex> rhs(count), f(count);
  double reach = 0;
  for (const bool is_corrector : {false, true}) {
    const double centring = is_corrector ? mu * std::pow(1 - std::min(reach, 1.0), 3) : 0;
    for (int t = 0; t < count; t++) {
      const Member& member = members_[t];
      const Scaling& s = scalings[t];
      const Cone second = s.forward(dx[t]).times(s.back(dy[t]));
      const Cone c = s.forward((Cone{centring, 0} - second).over(s.forward(member.x))) - member.y;
      const Cone missing = goal(member, point) - member.y;
      const double spread = 1 + 2 * squared(s.w.v), surplus = c.t - missing.t;
      dx[t].t = surplus / (s.scale * s.scale * spread);
      dy[t].t = missing.t;
      rhs[t] = c.v - 2 * s.w.t / spread * surplus * s.w.v;
      f[t] = rhs[t] - missing.v;
    }
    const std::vector<Complex> dv = saddle_.solve(f);
    double inverse = 0.5;
    for (int t = 0; t < count; t++) {
      const Scaling& s = scalings[t];
      const double spread = 1 + 2 * squared(s.w.v);
      dx[t] = {dx[t].t - 2 * s.w.t / spread * in_plane(s.w.v, dv[t]), dv[t]};
      // From the cones' equation, so that the solve's error delays feasibility and shortens no
      // step.
      const Complex axis = springs[t].direction, along = in_plane(axis, dv[t]) * axis;
      dy[t].v = rhs[t] - s.scale * s.scale * (dv[t] - along + along * (1 / spread));
      inverse = std::max(
          {inverse, members_[t].x.inverse_reach(dx[t]), members_[t].y.inverse_reach(dy[t])});
    }
    reach = 1 / inverse;
  }

  const double length = std::min(kStepShare * reach, 1.0);
  Point next(problem_.size, true);
  for (int t = 0; t < count; t++) {
    Member& member = members_[t];
    member.x = member.x + dx[t] * length;
    member.y = member.y + dy[t] * length;
    next.value[member.side].set(member.slot, member.x.v);
  }
  problem_.follow(next);
  const double next_error = problem_.error(next, sets_);
  const bool is_sound =
      next_error < kInfinity && (error > kNearTheEnd || next_error < kLargestRise * error);
  is_stalled = !is_sound || length < kLeastStep || ++steps_ == kMostSteps;
  if (is_sound) {
    point = next;
    error = next_error;
  }
}

int Interior::run(double tol, int limit) {
  int steps = 0;
  for (; error > tol && !is_stalled && steps < limit; steps++) step();
  return steps;
}

}  // namespace dantzig
