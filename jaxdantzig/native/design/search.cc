#include "design/search.h"

#include <cmath>
#include <numeric>

namespace dantzig {
namespace {

// With this few atoms the working set holds them all: its pivots cost less than the outer
// iterations would.
constexpr int kWholeWorkingSet = 96;
// The room that a working set starts with, and that it gets for each unit of the rank.
constexpr int kLeastRoom = 128;
constexpr double kRoomPerRank = 0.75;
constexpr int kMostFirstRoom = 768;
// Each earlier visit adds this to the violation at which an idle atom is kept, so none can cycle.
constexpr double kVisitBonus = 0.15;
// As in `problem/certificate.py`: the rounding of G^H tau, in eps times the largest entry of tau.
constexpr double kDualRoundings = 2;
// A scan's error seldom exceeds this share of its bound.
constexpr double kLikelyError = 0.25;

}  // namespace

Search::Search(const Design& design, const Tensor& y, const Terms& terms, ThreadPool& pool)
    : design(design),
      y(y),
      terms(terms),
      pool(pool),
      source_(design.open(y, pool)),
      visits_(design.q) {
  const int q = design.q;
  working_set.is_complex = y.is_complex();
  working_set.is_hermitian = design.is_hermitian;
  working_set.slots.assign(q, -1);
  for (Pair* pair : {&point, &by_slot_}) pair->grow(1, working_set.is_complex);
  products_.grow(q, working_set.is_complex);
  for (Array* array : {&is_inexact_, &is_outside_, &primal_activity_, &dual_activity_, &primal_,
                       &dual_, &margin_, &scores_}) {
    array->grow(q);
  }
  std::fill_n(is_outside_.data(), q, 1.0);
  if (q <= kWholeWorkingSet) {
    std::vector<int> all(q), slots;
    std::iota(all.begin(), all.end(), 0);
    bring_in(all, slots);
  }
  scan();
  for (int j = 0; j < q; j++) delta_max = std::max(delta_max, squared(products_.u.get(j)));
  delta_max = std::sqrt(delta_max);
}

// `slots` holds those that may be reused. It ends as the slots of the atoms.
void Search::bring_in(const std::vector<int>& atoms, std::vector<int>& slots) {
  slots.resize(std::min(slots.size(), atoms.size()));
  if (static_cast<int>(atoms.size() - slots.size()) > design.most_slots - working_set.size())
    throw Outgrown();
  for (int slot : slots) {
    working_set.slots[working_set.atoms[slot]] = -1;
    is_outside_[working_set.atoms[slot]] = 1;
  }
  while (slots.size() < atoms.size()) {
    slots.push_back(working_set.size());
    working_set.atoms.push_back(0);
  }
  if (atoms.empty()) return;
  const int size = working_set.size();
  const int room = std::clamp<int>(kRoomPerRank * design.rank, kLeastRoom, kMostFirstRoom);
  working_set.columns.grow_square(size, room, design.q);
  if (working_set.is_complex || !working_set.is_hermitian)
    working_set.twin.grow_square(size, room, design.q);
  working_set.gamma.grow(size, working_set.is_complex);
  for (Pair* pair : {&point, &by_slot_}) pair->grow(size, working_set.is_complex);
  for (size_t t = 0; t < atoms.size(); t++) {
    working_set.atoms[slots[t]] = atoms[t];
    working_set.slots[atoms[t]] = slots[t];
    is_outside_[atoms[t]] = 0;
    visits_[atoms[t]]++;
  }
  source_->fill(working_set, slots);
}

void Search::start_from(Entries entries, int most) {
  for (Complex Entry::* side : {&Entry::u, &Entry::tau}) {
    std::stable_sort(entries.begin(), entries.end(), [&](const Entry& a, const Entry& b) {
      return squared(a.*side) > squared(b.*side);
    });
    for (size_t t = most; t < entries.size(); t++) entries[t].*side = 0;
  }
  std::vector<int> atoms, slots;
  for (const Entry& entry : entries) {
    const bool in_use = entry.u != 0.0 || entry.tau != 0.0;
    if (in_use && working_set.slots[entry.atom] < 0) atoms.push_back(entry.atom);
  }
  std::sort(atoms.begin(), atoms.end());
  atoms.erase(std::unique(atoms.begin(), atoms.end()), atoms.end());
  bring_in(atoms, slots);
  point.u.clear();
  point.tau.clear();
  for (const Entry& entry : entries) {
    if (const int slot = working_set.slots[entry.atom]; slot >= 0) {
      point.u.set(slot, point.u.get(slot) + entry.u);
      point.tau.set(slot, point.tau.get(slot) + entry.tau);
    }
  }
}

Entries Search::entries() const {
  Entries found;
  for (int slot = 0; slot < working_set.size(); slot++) {
    const Entry entry{working_set.atoms[slot], point.u.get(slot), point.tau.get(slot)};
    if (entry.u != 0.0 || entry.tau != 0.0) found.push_back(entry);
  }
  return found;
}

void Search::scan() {
  error_bound_ = holds_all() ? ErrorBound{} : source_->scan(working_set, point, products_);
  std::copy_n(is_outside_.data(), design.q, is_inexact_.data());
  if (error_bound_.primal + error_bound_.dual == 0 && !holds_all()) return;
  gram_product(pool, working_set, point.u, false, by_slot_.u);
  gram_product(pool, working_set, point.tau, true, by_slot_.tau);
  take_exact_products();
}

void Search::take_exact_products() {
  for (int slot = 0; slot < working_set.size(); slot++) {
    products_.u.set(working_set.atoms[slot], by_slot_.u.get(slot) - working_set.gamma.get(slot));
    products_.tau.set(working_set.atoms[slot], by_slot_.tau.get(slot));
  }
}

// This follows `problem/certificate.py`. `sure` is the largest violation outside, less its likely
// error.
KktResiduals Search::score(double level, double& sure) {
  const int q = design.q;
  double value = 0, bound = 0, weight = 0, rounding = 0;
  for (int slot = 0; slot < working_set.size(); slot++) {
    const int j = working_set.atoms[slot];
    const Complex tau = point.tau.get(slot);
    const double size = modulus(point.u.get(slot));
    value += terms.cost[j] * size;
    rounding = std::max(rounding, kDualRoundings * kEpsilon * modulus(tau));
    weight += terms.inverse_norms[j] * size;
    bound -= (std::conj(working_set.gamma.get(slot)) * tau).real() + terms.delta[j] * modulus(tau);
  }
  const double least_weight = value > 0 ? kLeastWeightShare * value / weight : 0;

  const Field &r = products_.u, &z = products_.tau;
  if (working_set.is_complex) {
    for (int j = 0; j < q; j++)
      primal_activity_[j] = std::sqrt(r.re[j] * r.re[j] + r.im[j] * r.im[j]);
    for (int j = 0; j < q; j++)
      dual_activity_[j] = std::sqrt(z.re[j] * z.re[j] + z.im[j] * z.im[j]);
  }
  const Vec none = splat(-kInfinity), tiny = splat(kTiny);
  Vec activities{}, primal_error{}, dual_error{};
  Vec primals = none, duals = none, outside = none, surest = none;
  for (int j = 0; j < q; j += kWidth) {
    const Vec residual = load(r.re + j);
    const Vec activity = working_set.is_complex
                             ? load(primal_activity_ + j)
                             : larger(-residual, residual * load(terms.has_ceiling + j));
    const Vec product = load(z.re + j), inexact = load(is_inexact_ + j);
    const Vec dual_activity = working_set.is_complex
                                  ? load(dual_activity_ + j)
                                  : larger(-product, product * load(terms.two_sided + j));
    const Vec delta = load(terms.delta + j), floor = larger(load(terms.floor + j), tiny);
    const Vec radius = larger(delta, splat(level)), cost = load(terms.cost + j);
    const Vec per_primal = 1 / larger(radius, floor);
    const Vec per_dual =
        1 / larger(larger(cost, least_weight * load(terms.inverse_norms + j)), tiny);
    const Vec primal = (activity - radius) * per_primal, dual = (dual_activity - cost) * per_dual;
    const Vec primal_bound = inexact * error_bound_.primal,
              dual_bound = inexact * error_bound_.dual * per_dual;
    store(primal_ + j, primal);
    store(dual_ + j, dual);
    store(margin_ + j, larger(primal + primal_bound * per_primal, dual + dual_bound));
    const Vec per_target = level > 0 ? 1 / larger(delta, floor) : per_primal;
    primal_error = larger(primal_error, (activity + primal_bound - delta) * per_target);
    dual_error = larger(dual_error, dual + dual_bound + rounding * per_dual);
    activities = larger(activities, activity - delta);
    primals = larger(primals, primal);
    duals = larger(duals, dual);
    const Vec likely =
        larger(primal - kLikelyError * primal_bound * per_primal, dual - kLikelyError * dual_bound);
    const auto is_outside = load(is_outside_ + j) > 0;
    outside = larger(outside, is_outside ? larger(primal, dual) : none);
    surest = larger(surest, is_outside ? likely : none);
  }
  sure = largest(surest);
  KktResiduals kkt{largest(primal_error), largest(activities), largest(primals), largest(duals),
                   largest(outside)};
  if (value != 0) {
    const double gap = std::abs(value - bound) / std::max(value, std::abs(bound));
    kkt.error = std::max({kkt.error, largest(dual_error), gap});
  }
  if (!std::isfinite(value + bound + kkt.error)) kkt.error = kInfinity;
  return kkt;
}

KktResiduals Search::assess(double level, double enough) {
  scan();
  return review(level, enough);
}

KktResiduals Search::review(double level, double enough) {
  double sure;
  KktResiduals kkt = score(level, sure);
  if (sure <= enough && error_bound_.primal + error_bound_.dual > 0) {
    std::vector<int> inexact;
    for (int j = 0; j < design.q; j++) {
      if (margin_[j] > enough && is_inexact_[j] > 0) inexact.push_back(j);
    }
    if (!inexact.empty()) {
      source_->recompute(inexact, products_);
      for (int j : inexact) is_inexact_[j] = 0;
      kkt = score(level, sure);
    }
  }
  if (kkt.error < best_error) {
    best = entries();
    best_error = kkt.error;
  }
  pool.report(kkt.error, [&] { return support_size(); });
  return kkt;
}

KktResiduals Search::assess_ray(double negligible) {
  scan();
  std::vector<int> all(design.q);
  std::iota(all.begin(), all.end(), 0);
  if (!holds_all()) source_->recompute(all, products_);
  KktResiduals kkt;
  for (int j = 0; j < design.q; j++) {
    const double product = products_.tau.re[j];
    // The atoms in the working set get no violation, so none of them makes way.
    primal_[j] = dual_[j] =
        is_outside_[j] * (std::max(-product, product * terms.two_sided[j]) / negligible - 1);
    kkt.outside = std::max(kkt.outside, dual_[j]);
  }
  return kkt;
}

std::vector<int> Search::price(const Pricing& pricing, const std::vector<char>& in_use) {
  for (int j = 0; j < design.q; j += kWidth) {
    const Vec worse = larger(load(primal_ + j), load(dual_ + j));
    store(scores_ + j, load(is_outside_ + j) > 0 ? worse : splat(-kInfinity));
  }
  const std::vector<int> atoms = highest_entries(scores_, design.q, pricing.most, pricing.wanted);
  std::vector<int> slots;
  for (int slot = 0; slot < static_cast<int>(in_use.size()); slot++) {
    const int j = working_set.atoms[slot];
    if (!in_use[slot] && violation(j) + kVisitBonus * visits_[j] < pricing.idle)
      slots.push_back(slot);
  }
  std::stable_sort(slots.begin(), slots.end(), [&](int a, int b) {
    return violation(working_set.atoms[a]) < violation(working_set.atoms[b]);
  });
  bring_in(atoms, slots);
  return slots;
}

}  // namespace dantzig
