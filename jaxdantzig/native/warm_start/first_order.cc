#include "warm_start/first_order.h"

#include <cmath>

#include "base/parts.h"

namespace dantzig {
namespace {

// The lasso stops when no coefficient moves by this share of the penalty, or after so many sweeps.
// It is only a start, and POA does what is left.
constexpr double kLassoMove = 0.1;
constexpr int kMostSweeps = 50;
// More steps fit the dual to a support that is about to change.
constexpr int kDualSteps = 5;

// The certificate costs a third of a step.
constexpr int kCheckEvery = 4;
// An epoch ends when its residual has fallen by the first factor, or by the second and is rising,
// or when it has taken the third share of all steps (Lu and Yang, 2024).
constexpr double kSufficient = 0.2, kNecessary = 0.8, kLongEpoch = 0.36;
// A step that meets this share of `norm_` is taken back, and `norm_` goes this far above its gain.
constexpr double kSafeGain = 0.95, kGainMargin = 1.2;
// The least number of steps without a better point that counts as a stall.
constexpr int kPatience = 400;

// Re<a - b, c - d>.
double inner_of_moves(const Field& a, const Field& b, const Field& c, const Field& d, int size) {
  Vec sum{};
  for (int i = 0; i < size; i += kWidth) {
    sum += (load(a.re + i) - load(b.re + i)) * (load(c.re + i) - load(d.re + i));
    if (a.is_complex())
      sum += (load(a.im + i) - load(b.im + i)) * (load(c.im + i) - load(d.im + i));
  }
  return total(sum);
}

double squared_move(const Point& from, const Point& to, int side) {
  return inner_of_moves(to.value[side], from.value[side], to.value[side], from.value[side],
                        to.size);
}

// One side of POA's step. tau follows the slope of u extrapolated past the new u.
void half_step(const Subproblem& problem, const Point& z, int side, double step, Point& image) {
  const Field &old = z.slope[side], &latest = side == kU ? old : image.slope[side];
  const double *radius = problem.radius[side], *re = z.value[side].re, *im = z.value[side].im;
  const double *old_re = old.re, *old_im = old.im, *new_re = latest.re, *new_im = latest.im;
  double* __restrict to_re = image.value[side].re, * __restrict to_im = image.value[side].im;
  for (int i = 0; !im && i < z.size; i += kWidth) {
    const Vec x = load(re + i) + step * (2 * load(new_re + i) - load(old_re + i));
    const Vec threshold = step * load(radius + i);
    const Vec far = threshold + load(problem.waiver + i);
    const Vec low = side == kU ? -far : -threshold, high = side == kU ? threshold : far;
    store(to_re + i, x - larger(low, smaller(x, high)));
  }
  for (int i = 0, size = im ? padded(z.size) : 0; i < size; i++) {
    const double x = re[i] + step * (2 * new_re[i] - old_re[i]);
    const double y = im[i] + step * (2 * new_im[i] - old_im[i]);
    const double length = std::sqrt(x * x + y * y), threshold = step * radius[i];
    const double factor = length > threshold ? 1 - threshold / length : 0;
    to_re[i] = factor * x;
    to_im[i] = factor * y;
  }
  problem.follow(image, side);
}

}  // namespace

int lasso(const Subproblem& problem, double level, int limit, Point& point) {
  const WorkingSet& working_set = problem.working_set;
  Field &u = point.value[kU], &slope = point.slope[kTau];
  const double enough = kLassoMove * std::max(problem.delta, level);
  int sweeps = 0;
  for (double largest = kInfinity; largest > enough && sweeps < std::min(limit, kMostSweeps);) {
    largest = 0;
    sweeps++;
    for (int j = 0; j < problem.size; j++) {
      const double penalty =
          problem.radius[kU][j] > 0 ? std::max(problem.radius[kTau][j], level) : 0;
      Complex next = shrink(u.get(j) - slope.get(j), penalty);
      if (problem.waiver[j] > 0 && next.real() < 0) next = 0;
      const Complex move = next - u.get(j);
      if (move == 0.0) continue;
      u.set(j, next);
      largest = std::max(largest, modulus(move));
      add_multiple(move,
                   {working_set.columns[j], working_set.is_complex ? working_set.twin[j] : nullptr},
                   slope, problem.size);
    }
  }
  return sweeps;
}

int match_dual(const Subproblem& problem, int limit, Point& point) {
  const int size = problem.size;
  const Field& u = point.value[kU];
  const bool is_complex = point.is_complex();
  Field &tau = point.value[kTau], residual(size, is_complex), direction(size, is_complex),
        image(size, is_complex);
  tau.clear();
  for (int j = 0; j < size; j++) {
    if (u.get(j) != 0.0) residual.set(j, -problem.radius[kU][j] * direction_of(u.get(j)));
  }
  int steps = 0;
  for (double square = squared(residual, size), ratio = 0;
       steps < std::min(limit, kDualSteps) && square > 0; steps++) {
    for (int j = 0; j < size; j++) direction.set(j, residual.get(j) + ratio * direction.get(j));
    gram_product(problem.pool, problem.working_set, direction, false, image);
    const double curvature = inner(direction, image, size).real();
    if (!(curvature > std::sqrt(kEpsilon) * squared(direction, size))) break;
    for (int j = 0; j < size; j++) {
      if (u.get(j) == 0.0) continue;
      tau.set(j, tau.get(j) + square / curvature * direction.get(j));
      residual.set(j, residual.get(j) - square / curvature * image.get(j));
    }
    ratio = squared(residual, size) / square;
    square *= ratio;
  }
  for (int j = 0; j < size; j++)
    tau.re[j] = problem.waiver[j] > 0 ? std::min(tau.re[j], 0.0) : tau.re[j];
  problem.follow(point, kTau);
  return steps;
}

int RestartedPoa::run(const Subproblem& problem, double tol, int limit, Point& point) {
  const int size = problem.size;
  if (norm_ == 0) {
    // What is left to move is of the order of the residual in u, and of the cost in tau.
    double activity = std::max(problem.delta, problem.floor);
    for (int i = 0; i < size; i++) activity = std::max(activity, modulus(point.slope[kTau].get(i)));
    balance_ = problem.mean_cost(point) / activity;
    norm_ = 2;
  }
  Point z = point, anchor = point, image(size, point.is_complex());
  double best = problem.error(point, problem.all), first_residual = 0, last_residual = 0;
  int steps = 0, age = 0, last_gain = 0;
  while (best > tol && steps < limit && steps - last_gain <= std::max(kPatience, last_gain)) {
    half_step(problem, z, kU, 1 / (norm_ * balance_), image);
    half_step(problem, z, kTau, balance_ / norm_, image);
    steps++;
    const double movement =
        balance_ * balance_ * squared_move(z, image, kU) + squared_move(z, image, kTau);
    const double coupling =
        2 * balance_ *
        inner_of_moves(image.value[kTau], z.value[kTau], image.slope[kTau], z.slope[kTau], size);
    if (!(movement > 0 && movement < kInfinity)) break;
    // Convergence needs |G| only along the moves, which are sparse and meet far less of it.
    if (std::abs(coupling) > kSafeGain * norm_ * movement) {
      norm_ = kGainMargin * std::abs(coupling) / movement;
      anchor = z;
      age = 0;
      continue;
    }
    const double share = (age + 1.0) / (age + 2.0);
    for (int index = 0; index < z.planes(); index++) {
      double* now = z.plane(index);
      const double *next = image.plane(index), *first = anchor.plane(index);
      for (int i = 0; i < size; i += kWidth) {
        store(now + i,
              share * (2 * load(next + i) - load(now + i)) + (1 - share) * load(first + i));
      }
    }
    if (++age % kCheckEvery != 0) continue;

    if (const double error = problem.error(image, problem.all); error < best) {
      best = error;
      point = image;
      last_gain = steps;
    }
    const double residual = std::sqrt(std::max(movement - coupling / norm_, 0.0));
    if (age == kCheckEvery) first_residual = last_residual = residual;
    const bool is_rising = residual < kNecessary * first_residual && residual > last_residual;
    const bool is_long = age >= std::max<double>(kLongEpoch * steps, 2 * kCheckEvery);
    last_residual = residual;
    if (residual < kSufficient * first_residual || is_rising || is_long) {
      const double ratio = squared_move(anchor, image, kTau) / squared_move(anchor, image, kU);
      if (ratio > 0 && ratio < kInfinity) balance_ = std::sqrt(balance_ * std::sqrt(ratio));
      anchor = z = image;
      age = 0;
    }
  }
  return steps;
}

}  // namespace dantzig
