// Stepwise regression from the selector's atoms, as in `separation/refit/stepwise.py`.
#include <cmath>
#include <functional>

#include "refit/factors.h"

namespace dantzig::refit {
namespace {

constexpr double kAddMargin = 1.1, kFaint = 0.4, kTie = 1e-3;
constexpr int kMovesPerSlot = 6;
constexpr int kSearchRounds = 96, kSearchBudget = 1 << 19, kLeastRounds = 6, kLeastCount = 8;
constexpr double kCrowded = 1.0 / 3, kWorthwhile = 0.8, kLenient = 0.4;
// With more entries in M than this, a pass over it leaves a shortlist of so many atoms, and the
// next pass waits until none of them could join. A longer list saves passes, and costs copies.
constexpr double kCheapPass = 1 << 18;
constexpr size_t kShortlist = 64;

struct Ranked {
  double score;
  int index;
};

std::vector<int> best_first(std::vector<Ranked> ranked, size_t most) {
  std::stable_sort(ranked.begin(), ranked.end(), [](auto a, auto b) { return a.score > b.score; });
  std::vector<int> indices(std::min(most, ranked.size()));
  for (size_t i = 0; i < indices.size(); i++) indices[i] = ranked[i].index;
  return indices;
}

// The selector's atoms that are not faint, at most one for two measurements. A threshold makes the
// cut, so that it never parts a conjugate pair.
std::vector<int> first_atoms(const Regression& regression, const Request& request) {
  std::vector<double> sizes;
  for (Complex value : regression.start) {
    if (modulus(value) > 0) sizes.push_back(modulus(value));
  }
  std::sort(sizes.begin(), sizes.end(), std::greater<>());
  const size_t half = std::max(request.count / 2, 1.0);
  const double cut = half < sizes.size() ? (1 + kTie) * sizes[half] : 0;
  std::vector<Ranked> ranked;
  for (int j = 0; j < regression.q; j++) {
    const double size = modulus(regression.start[j]);
    if (size > 0 && regression.cost[j] == 0) {
      ranked.push_back({size + sizes[0], j});
    } else if (size > std::max(cut, kFaint * request.threshold)) {
      ranked.push_back({size, j});
    }
  }
  return best_first(std::move(ranked), regression.q);
}

class Model {
 public:
  Model(const Regression& regression, const Request& request)
      : regression_(regression),
        threshold_(request.threshold),
        factors_(regression),
        is_inside_(regression.q),
        is_refused_(regression.q),
        is_barred_(regression.q),
        residual_(regression.length) {
    const std::vector<int> atoms = first_atoms(regression, request);
    regression.gather(atoms, columns_);
    for (size_t t = 0; t < atoms.size(); t++) join(atoms[t], columns_[t]);
  }

  int size() const { return factors_.size(); }

  // Move atoms until all inside are significant, and none outside is or there are `most`.
  void settle(double threshold, int most) {
    threshold_ = threshold;
    const int limit = kMovesPerSlot * std::min(regression_.n, regression_.q);
    while (drop_weakest(most) || (moves_ < limit && size() + 2 <= most && add_strongest())) {
    }
    moves_ = 0;
  }

  const std::vector<char>& inside() const { return is_inside_; }
  // These atoms may stay, but not join.
  void bar(std::vector<char> atoms) { is_barred_ = std::move(atoms); }

  // Whether no atom outside could join.
  bool is_complete() { return strong_in_all().empty(); }

  Fit fit() {
    strong_in_all();
    Fit fit{Values(regression_.q), {}, correlation_, std::vector<double>(regression_.q)};
    fit.misfit = dot(residual_, residual_, regression_.length);
    for (int slot = 0; slot < size(); slot++) {
      const int atom = factors_.atom(slot);
      fit.u[atom] = factors_.value(slot);
      fit.errors[atom] = factors_.standard_error(slot);
      fit.freedom += modulus(fit.u[atom]) < 1.5 * threshold_ ? 3 : 1;
    }
    return fit;
  }

 private:
  void join(int atom, const double* column) {
    (factors_.join(atom, column) ? is_inside_ : is_refused_)[atom] = true;
    is_current_ = false;
    moves_++;
  }

  bool drop_weakest(int most) {
    std::vector<Ranked> weak;
    double least = kInfinity;
    for (int slot = 0; slot < size(); slot++) {
      const int atom = factors_.atom(slot);
      const double statistic =
          regression_.size(atom, factors_.coefficient(slot)) / factors_.standard_error(slot);
      if (statistic < 0 ||
          (regression_.cost[atom] > 0 && (statistic < threshold_ || size() > most))) {
        weak.push_back({statistic, slot});
        least = std::min(least, statistic);
      }
    }
    // From the last slot down, so that the others stay where they are.
    const int before = size();
    for (auto it = weak.rbegin(); it != weak.rend(); ++it) {
      if (!(it->score <= least + kTie * (threshold_ + std::abs(least)))) continue;
      is_inside_[factors_.atom(it->index)] = false;
      factors_.leave(it->index);
      moves_++;
    }
    if (size() == before) return false;
    std::fill(is_refused_.begin(), is_refused_.end(), false);
    is_current_ = false;
    return true;
  }

  void keep_if_strong(int atom, Complex correlation, int index, std::vector<Ranked>& strong) const {
    if (is_inside_[atom] || is_refused_[atom] || is_barred_[atom]) return;
    const double size = regression_.size(atom, correlation);
    if (size > kAddMargin * threshold_) strong.push_back({size, index});
  }

  std::vector<Ranked> strong_in_all() {
    if (!is_current_) {
      factors_.residual(residual_);
      correlation_ = regression_.correlate(residual_);
      is_current_ = true;
    }
    std::vector<Ranked> strong;
    for (int j = 0; j < regression_.q; j++) keep_if_strong(j, correlation_[j], j, strong);
    return strong;
  }

  std::vector<Ranked> strong_in_shortlist() {
    std::vector<Ranked> strong;
    if (!shortlist_.empty()) factors_.residual(residual_);
    for (size_t t = 0; t < shortlist_.size(); t++) {
      keep_if_strong(shortlist_[t], regression_.correlation(columns_[t], residual_), t, strong);
    }
    return strong;
  }

  bool add_strongest() {
    if (1.0 * regression_.n * regression_.q <= kCheapPass) shortlist_.clear();
    std::vector<Ranked> strong = strong_in_shortlist();
    if (strong.empty()) {
      shortlist_ = best_first(strong_in_all(), kShortlist);
      regression_.gather(shortlist_, columns_);
      strong = strong_in_shortlist();
    }
    double top = 0;
    for (const Ranked& entry : strong) top = std::max(top, entry.score);
    for (const Ranked& entry : strong) {
      if (entry.score >= (1 - kTie) * top) join(shortlist_[entry.index], columns_[entry.index]);
    }
    return !strong.empty();
  }

  const Regression& regression_;
  double threshold_;
  Factors factors_;
  std::vector<char> is_inside_, is_refused_, is_barred_;
  std::vector<int> shortlist_;
  Matrix columns_;  // Of the shortlist.
  Array residual_;
  Values correlation_;
  bool is_current_ = false;  // Whether `correlation_` is that of this model's residual.
  int moves_ = 0;
};

// The most atoms in a round of the second search. Equal cuts would let the rounds cycle.
int cap(int round, int n) {
  return round % 3 == 0 ? n * (8 + 2 * (round / 3 * 5 % 11)) / 128 : n / 2;
}

}  // namespace

Fit pruned(const Regression& regression, const Request& request) {
  const int n = request.count,
            rounds = std::min(kSearchRounds, kSearchBudget / std::max(n, 1) / std::max(n, 1));
  Model usual(regression, request);
  usual.settle(request.threshold, n + 2);
  Fit best = usual.fit();
  int size = usual.size();
  if (regression.q <= n || n < kLeastCount || rounds < kLeastRounds || size <= kCrowded * n)
    return best;

  Model model(regression, request);
  for (int round = 0; round < rounds && size > kCrowded * n; round++) {
    const bool is_lenient = round % 3 == 1;
    const std::vector<char> before = model.inside();
    model.settle((is_lenient ? kLenient : 1) * request.threshold, cap(round, n));
    if (!is_lenient && model.size() <= kWorthwhile * size && model.is_complete()) {
      best = model.fit();
      size = model.size();
    }
    model.bar(round % 3 == 0 ? before : std::vector<char>(regression.q));
  }
  return best;
}

}  // namespace dantzig::refit
