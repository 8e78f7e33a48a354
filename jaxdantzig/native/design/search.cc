#include "design/search.h"

#include <cmath>
#include <numeric>

namespace dantzig {
namespace {

// With this few atoms the block holds them all: its pivots cost less than the rounds would.
constexpr int kWholeBlock = 96;
// The room that a block starts with, and that it gets for each unit of the rank.
constexpr int kLeastRoom = 128;
constexpr double kRoomPerRank = 0.75;
constexpr int kMostFirstRoom = 768;
// Each earlier visit adds this to the excess at which an idle atom is kept, so none can cycle.
constexpr double kVisitBonus = 0.15;
// As in `problem/certificate.py`: the rounding of G^H tau, in eps times the largest entry of tau.
constexpr double kDualRoundings = 2;
// A scan's error seldom exceeds this share of its bound.
constexpr double kLikelyDoubt = 0.25;

}  // namespace

Search::Search(const Design& design, const Tensor& y, const Terms& terms, Team& team)
    : design(design), terms(terms), team(team), source_(design.open(y, team)), visits_(design.q) {
  const int q = design.q;
  block.is_complex = y.is_complex();
  block.is_hermitian = design.is_hermitian;
  block.slots.assign(q, -1);
  for (Pair* pair : {&point, &on_block_}) pair->grow(1, block.is_complex);
  products_.grow(q, block.is_complex);
  for (Array* array : {&is_doubtful_, &is_outside_, &misfit_, &load_, &primal_, &dual_, &margin_}) {
    array->grow(q);
  }
  std::fill_n(is_outside_.data(), q, 1.0);
  if (q <= kWholeBlock) {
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
  if (static_cast<int>(atoms.size() - slots.size()) > design.most_slots - block.size())
    throw Outgrown();
  for (int slot : slots) {
    block.slots[block.atoms[slot]] = -1;
    is_outside_[block.atoms[slot]] = 1;
  }
  while (slots.size() < atoms.size()) {
    slots.push_back(block.size());
    block.atoms.push_back(0);
  }
  if (atoms.empty()) return;
  const int size = block.size();
  const int room = std::clamp<int>(kRoomPerRank * design.rank, kLeastRoom, kMostFirstRoom);
  block.columns.grow_square(size, room, design.q);
  if (block.is_complex || !block.is_hermitian) block.twin.grow_square(size, room, design.q);
  block.gamma.grow(size, block.is_complex);
  for (Pair* pair : {&point, &on_block_}) pair->grow(size, block.is_complex);
  for (size_t t = 0; t < atoms.size(); t++) {
    block.atoms[slots[t]] = atoms[t];
    block.slots[atoms[t]] = slots[t];
    is_outside_[atoms[t]] = 0;
    visits_[atoms[t]]++;
  }
  source_->fill(block, slots);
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
    if (in_use && block.slots[entry.atom] < 0) atoms.push_back(entry.atom);
  }
  std::sort(atoms.begin(), atoms.end());
  bring_in(atoms, slots);
  point.u.clear();
  point.tau.clear();
  for (const Entry& entry : entries) {
    if (const int slot = block.slots[entry.atom]; slot >= 0) {
      point.u.set(slot, entry.u);
      point.tau.set(slot, entry.tau);
    }
  }
}

Entries Search::entries() const {
  Entries found;
  for (int slot = 0; slot < block.size(); slot++) {
    const Entry entry{block.atoms[slot], point.u.get(slot), point.tau.get(slot)};
    if (entry.u != 0.0 || entry.tau != 0.0) found.push_back(entry);
  }
  return found;
}

void Search::scan() {
  doubt_ = holds_all() ? Doubt{} : source_->scan(block, point, products_);
  std::copy_n(is_outside_.data(), design.q, is_doubtful_.data());
  if (doubt_.primal + doubt_.dual == 0 && !holds_all()) return;
  block_product(team, block, point.u, false, on_block_.u);
  block_product(team, block, point.tau, true, on_block_.tau);
  take_exact_products();
}

void Search::take_exact_products() {
  for (int slot = 0; slot < block.size(); slot++) {
    products_.u.set(block.atoms[slot], on_block_.u.get(slot) - block.gamma.get(slot));
    products_.tau.set(block.atoms[slot], on_block_.tau.get(slot));
  }
}

// This follows `problem/certificate.py`. `sure` is the largest excess outside, less its doubt.
Verdict Search::score(double level, double& sure) {
  const int q = design.q;
  double value = 0, bound = 0, weight = 0, rounding = 0;
  for (int slot = 0; slot < block.size(); slot++) {
    const int j = block.atoms[slot];
    const Complex tau = point.tau.get(slot);
    const double size = modulus(point.u.get(slot));
    value += terms.cost[j] * size;
    rounding = std::max(rounding, kDualRoundings * kEpsilon * modulus(tau));
    weight += terms.inverse_norms[j] * size;
    bound -= (std::conj(block.gamma.get(slot)) * tau).real() + terms.delta[j] * modulus(tau);
  }
  const double least_weight = value > 0 ? kLeastWeightShare * value / weight : 0;

  const Field &r = products_.u, &z = products_.tau;
  if (block.is_complex) {
    for (int j = 0; j < q; j++) misfit_[j] = std::sqrt(r.re[j] * r.re[j] + r.im[j] * r.im[j]);
    for (int j = 0; j < q; j++) load_[j] = std::sqrt(z.re[j] * z.re[j] + z.im[j] * z.im[j]);
  }
  const Vec none = splat(-kInfinity), tiny = splat(kTiny);
  Vec misfits{}, primal_error{}, dual_error{};
  Vec primals = none, duals = none, outside = none, surest = none;
  for (int j = 0; j < q; j += kWidth) {
    const Vec residual = load(r.re + j);
    const Vec misfit = block.is_complex ? load(misfit_ + j)
                                        : larger(-residual, residual * load(terms.has_ceiling + j));
    const Vec pull = load(z.re + j), doubtful = load(is_doubtful_ + j);
    const Vec demand =
        block.is_complex ? load(load_ + j) : larger(-pull, pull * load(terms.two_sided + j));
    const Vec delta = load(terms.delta + j), floor = larger(load(terms.floor + j), tiny);
    const Vec radius = larger(delta, splat(level)), cost = load(terms.cost + j);
    const Vec per_misfit = 1 / larger(radius, floor);
    const Vec per_load =
        1 / larger(larger(cost, least_weight * load(terms.inverse_norms + j)), tiny);
    const Vec primal = (misfit - radius) * per_misfit, dual = (demand - cost) * per_load;
    const Vec primal_doubt = doubtful * doubt_.primal,
              dual_doubt = doubtful * doubt_.dual * per_load;
    store(primal_ + j, primal);
    store(dual_ + j, dual);
    store(margin_ + j, larger(primal + primal_doubt * per_misfit, dual + dual_doubt));
    const Vec per_target = level > 0 ? 1 / larger(delta, floor) : per_misfit;
    primal_error = larger(primal_error, (misfit + primal_doubt - delta) * per_target);
    dual_error = larger(dual_error, dual + dual_doubt + rounding * per_load);
    misfits = larger(misfits, misfit - delta);
    primals = larger(primals, primal);
    duals = larger(duals, dual);
    const Vec likely =
        larger(primal - kLikelyDoubt * primal_doubt * per_misfit, dual - kLikelyDoubt * dual_doubt);
    const auto is_outside = load(is_outside_ + j) > 0;
    outside = larger(outside, is_outside ? larger(primal, dual) : none);
    surest = larger(surest, is_outside ? likely : none);
  }
  sure = largest(surest);
  Verdict verdict{largest(primal_error), largest(misfits), largest(primals), largest(duals),
                  largest(outside)};
  if (value != 0) {
    const double gap = std::abs(value - bound) / std::max(value, std::abs(bound));
    verdict.error = std::max({verdict.error, largest(dual_error), gap});
  }
  if (!std::isfinite(value + bound + verdict.error)) verdict.error = kInfinity;
  return verdict;
}

Verdict Search::assess(double level, double enough) {
  scan();
  return review(level, enough);
}

Verdict Search::review(double level, double enough) {
  double sure;
  Verdict verdict = score(level, sure);
  if (sure <= enough && doubt_.primal + doubt_.dual > 0) {
    std::vector<int> doubtful;
    for (int j = 0; j < design.q; j++) {
      if (margin_[j] > enough && is_doubtful_[j] > 0) doubtful.push_back(j);
    }
    if (!doubtful.empty()) {
      source_->sharpen(doubtful, products_);
      for (int j : doubtful) is_doubtful_[j] = 0;
      verdict = score(level, sure);
    }
  }
  if (verdict.error < best_error) {
    best = entries();
    best_error = verdict.error;
  }
  team.report(verdict.error, [&] { return Support(point.u, block.size()).size(); });
  return verdict;
}

Verdict Search::assess_ray(double negligible) {
  scan();
  std::vector<int> all(design.q);
  std::iota(all.begin(), all.end(), 0);
  if (!holds_all()) source_->sharpen(all, products_);
  Verdict verdict;
  for (int j = 0; j < design.q; j++) {
    const double pull = products_.tau.re[j];
    // The atoms in the block get no excess, so none of them makes way.
    primal_[j] = dual_[j] =
        is_outside_[j] * (std::max(-pull, pull * terms.two_sided[j]) / negligible - 1);
    verdict.outside = std::max(verdict.outside, dual_[j]);
  }
  return verdict;
}

std::vector<int> Search::renew(const Renewal& renewal, const std::vector<char>& in_use) {
  std::vector<std::pair<double, int>> wanted;
  double least = renewal.wanted;
  const auto keep_most = [&] {
    if (static_cast<int>(wanted.size()) <= renewal.most) return;
    std::nth_element(wanted.begin(), wanted.begin() + renewal.most, wanted.end());
    least = -wanted[renewal.most].first;
    wanted.resize(renewal.most);
  };
  for (int first = 0; first < design.q; first += kWidth) {
    if (!(largest(larger(load(primal_ + first), load(dual_ + first))) > least)) continue;
    for (int j = first; j < std::min(design.q, first + kWidth); j++) {
      if (excess(j) > least && block.slots[j] < 0) wanted.emplace_back(-excess(j), j);
    }
    if (static_cast<int>(wanted.size()) > 3 * renewal.most) keep_most();
  }
  keep_most();
  std::vector<int> atoms, slots;
  for (const auto& [score, atom] : wanted) atoms.push_back(atom);
  std::sort(atoms.begin(), atoms.end());

  for (int slot = 0; slot < static_cast<int>(in_use.size()); slot++) {
    const int j = block.atoms[slot];
    if (!in_use[slot] && excess(j) + kVisitBonus * visits_[j] < renewal.idle) slots.push_back(slot);
  }
  std::stable_sort(slots.begin(), slots.end(),
                   [&](int a, int b) { return excess(block.atoms[a]) < excess(block.atoms[b]); });
  bring_in(atoms, slots);
  return slots;
}

}  // namespace dantzig
