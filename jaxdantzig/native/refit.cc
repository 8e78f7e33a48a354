#include "refit.h"

#include <cmath>

#include "refit/regression.h"

namespace dantzig {
namespace {

using refit::Fit;
using refit::Mode;
using refit::Regression;
using refit::Request;
using refit::Values;

enum Argument { kMatrix, kInverseNorms, kY, kGamma, kCost, kPositive, kStart, kProduct, kRequest };
enum Result { kU, kRidge, kMisfit, kFreedom, kHasGap };

constexpr double kDoubtful = 2, kDoubtByChance = 4, kDoubtWithGap = 0.1, kDoubtIfSafe = 1;
constexpr double kSafeLoad = 0.25, kSafeLeverage = 2.5, kMostLoad = 0.5, kMostGrowth = 1.25;
constexpr double kLeastStatistic = 0.8, kBoldLeverage = 6, kMostAtoms = 0.75, kBeyondDoubt = 10;

Values read_values(const Tensor& tensor) {
  const int size = tensor.size();
  const Array re(size), im(size);
  tensor.read(0, size, re, im);
  Values values(size);
  for (int j = 0; j < size; j++) values[j] = {re[j], im[j]};
  return values;
}

struct Verdict {
  bool is_sparse = false, has_gap = false;
};

// Whether to trust a pruned fit. `gamma - product` is the correlation of the selector's residual.
Verdict looks_sparse(const Regression& regression, const Request& request, const Fit& fit,
                     const Tensor& gamma, const Tensor& product) {
  const std::vector<double> costs = refit::relative_costs(regression);
  const double k = regression.q - std::count(fit.u.begin(), fit.u.end(), 0.0);
  const double room = 1 - std::min(k / request.count, kMostLoad);
  const double variance = fit.misfit / std::max(request.count - k, 1.0);
  const double level = std::sqrt(2 * std::log(std::max(regression.q, 2)) * variance);
  bool has_weak = false;
  double doubt = -kDoubtByChance, growth = 0, moved = 0, seen = 0, certain = 0;
  for (int j = 0; j < regression.q; j++) {
    const Complex u = fit.u[j], start = regression.start[j];
    if (u == 0.0 && start == 0.0) continue;
    const double size = modulus(u) / request.threshold;
    const double statistic =
        u == 0.0 ? 0 : modulus(u) / fit.errors[j] / std::max(level, request.threshold);
    has_weak |= u != 0.0 && costs[j] > 0 && statistic < kLeastStatistic;
    doubt += std::min(room * size, statistic) < kDoubtful ? std::pow(costs[j] * room * size, 2) : 0;
    certain += statistic > kBeyondDoubt;
    const double unbiased = start == 0.0 ? 0 : modulus(start) / request.threshold + 1;
    growth += costs[j] * (size - kMostGrowth * unbiased);
    moved += squared(costs[j] * (u - start));
    seen += (std::conj(u - start) * (gamma.get(j) - product.get(j) - fit.correlation[j])).real();
  }
  const bool is_modest = !has_weak && growth <= 0 && k <= std::max(kMostLoad * request.count, 1.0);
  const bool is_safe = moved <= kSafeLeverage * kSafeLeverage * seen &&
                       k <= kSafeLoad * request.count && doubt <= kDoubtIfSafe * k;
  const bool is_bold = moved > kBoldLeverage * kBoldLeverage * seen && certain < kMostAtoms * k;
  const bool has_gap = is_modest && doubt <= (is_bold ? -kDoubtByChance : kDoubtWithGap * k);
  return {has_gap || (is_modest && is_safe), has_gap};
}

void refit_lane(const Batch& batch, int lane, Team& team) {
  const auto argument = [&](int index) { return batch.argument(index, lane); };
  const auto scalar = [&](int index) { return argument(kRequest + index).real(); };
  const Request request{static_cast<Mode>(static_cast<int>(scalar(0))),
                        scalar(1),
                        scalar(2),
                        scalar(3),
                        scalar(4),
                        scalar(5)};
  for (int index = kU; index <= kHasGap; index++) batch.result(index, lane).clear();
  if (!std::isfinite(request.threshold)) return;

  Regression regression(argument(kMatrix), argument(kInverseNorms), argument(kY), team);
  argument(kCost).read(0, regression.q, regression.cost);
  const Values positive = read_values(argument(kPositive));
  for (size_t j = 0; j < positive.size(); j++) regression.positive[j] = positive[j] != 0.0;
  regression.start = read_values(argument(kStart));

  Fit fit;
  Verdict verdict;
  if (request.mode != Mode::kShrink) {
    fit = refit::pruned(regression, request);
    verdict = looks_sparse(regression, request, fit, argument(kGamma), argument(kProduct));
  }
  if (request.mode != Mode::kPrune && !verdict.is_sparse)
    fit = refit::shrunken(regression, request);

  const Tensor u = batch.result(kU, lane), ridge = batch.result(kRidge, lane);
  for (int j = 0; j < regression.q; j++) {
    if (fit.u[j] == 0.0) continue;
    u.set(j, fit.u[j]);
    if (!fit.ridge.empty()) ridge.set(j, fit.ridge[j]);
  }
  batch.result(kMisfit, lane).set(0, fit.misfit);
  batch.result(kFreedom, lane).set(0, fit.freedom);
  batch.result(kHasGap, lane).set(0, verdict.has_gap);
}

}  // namespace

void refit_dense(const Batch& batch) {
  if (batch.lanes() == 0) return;
  Team all(batch.threads());
  batch.for_each_lane(all, [&](int lane, Team& team) { refit_lane(batch, lane, team); });
}

}  // namespace dantzig
