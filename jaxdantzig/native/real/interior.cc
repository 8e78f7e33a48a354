#include "real/interior.h"

#include <cmath>
#include <numeric>

#include "base/columns.h"

namespace dantzig {
namespace {

// A reduced set has the first many atoms for each row, and the third for each undecided bound, up
// to the second many. More make a step dearer, and fewer shorter.
constexpr double kLeastAtoms = 1.3, kMostAtoms = 2, kAtomsPerUndecided = 2;
// A set that allows only a step this short, as one of twin atoms does, grows by this factor.
constexpr double kShortStep = 0.2, kGrowth = 1.5;
// The start goes this share of the way to its bounds, and a step this share. Bolder ones can jam.
constexpr double kFirstShare = 0.8, kStepShare = 0.95;
// The first multipliers, as a share of the size of a coefficient.
constexpr double kFirstMultiplier = 0.3;
// Gondzio's correctors try a step that is this much longer, and keep the products of multipliers
// and slacks within this factor of their target. Each costs a few passes over the reduced sets.
constexpr double kLonger = 0.35, kSpread = 10;
constexpr int kCorrectors = 2;
// A radius is at least this share of its side's mean, so that there is an interior. A missing bound
// lies as many times farther away.
constexpr double kLeastRadius = 1e-4;
// The share of its diagonal that keeps a normal matrix regular where M lacks rank.
constexpr double kRegularisation = 1e-12;
// A bound is undecided if its indicator is this far from both 0 and 1, or the duality gap is above
// the second number. The method ends with the third many for each row, at a few pivots each.
constexpr double kUnclear = 0.25, kClearGap = 0.05, kUndecidedPerRow = 0.12;
// It takes 10 to 25 steps, unless rounding holds it up.
constexpr int kMostSteps = 50;

// One bound of an atom in a reduced set, with the moves of a step.
struct Bound {
  double multiplier, slack, multiplier_move = 0, slack_move = 0;
  double aim = 0;  // The linear part of the product after a whole step.
  double product(double of_multiplier, double of_slack) const {
    return (multiplier + of_multiplier * multiplier_move) * (slack + of_slack * slack_move);
  }
  // Tapia's indicator, after a predictor: it tends to 1 if the bound is active, and else to 0.
  double indicator() const { return 1 + multiplier_move / multiplier; }
};

// The point z or r in its polytope. Of two ends, 0 is the upper bound and 1 the lower.
class Polytope {
 public:
  Polytope(const Search& search, const double* radii, const double* has_lower, double least_mean)
      : design_(search.design), pool_(search.pool), n_(design_.rank), q_(design_.q) {
    for (Array* array : {&v, &move}) array->grow(n_);
    for (Array* array :
         {&slopes, &weights_, slacks_, slacks_ + 1, multipliers_, multipliers_ + 1}) {
      array->grow(q_);
    }
    normal.grow(round_up(n_, kStrip), round_up(n_, kStrip));
    mean_radius = std::max(std::accumulate(radii, radii + q_, 0.0) / q_, least_mean);
    for (int j = 0; j < padded(q_); j++) {
      const double far = std::max(radii[j], mean_radius) / kLeastRadius;
      slacks_[0][j] = std::max(radii[j], kLeastRadius * mean_radius);
      slacks_[1][j] = has_lower[j] > 0 ? slacks_[0][j] : far;
    }
  }

  // Start along `move` on the central path, and add the entries' u to the multipliers.
  void start(double product, const Entries& entries) {
    const double reach = inverse_reach();
    advance(reach > 0 ? kFirstShare / reach : 0);
    centre(product);
    for (const Entry& entry : entries) {
      multipliers_[entry.u.real() < 0][entry.atom] += std::abs(entry.u.real());
    }
  }

  // Choose the reduced set, and form the lower triangle of M D M^T on it.
  void reduce(int undecided) {
    const double wanted =
        std::min(kMostAtoms * n_, kLeastAtoms * n_ + kAtomsPerUndecided * undecided);
    size_ = std::min<double>(q_, growth_ * wanted);
    for (Array* array : {&roots_, &reduced_}) array->grow(size_);
    scaled_.grow(n_, size_);
    for (int j = 0; j < q_; j += kWidth) {
      store(weights_ + j, load(multipliers_[0] + j) / load(slacks_[0] + j) +
                              load(multipliers_[1] + j) / load(slacks_[1] + j));
    }
    atoms = highest_entries(weights_, q_, size_, 0);
    size_ = atoms.size();
    bounds.clear();
    for (size_t t = 0; t < atoms.size(); t++) {
      const int j = atoms[t];
      for (int end : {0, 1}) bounds.push_back({multipliers_[end][j], slacks_[end][j]});
      roots_[t] = std::sqrt(weights_[j]);
      reduced_[t] = roots_[t] * design_.unit[j];
    }
    select_columns(pool_, *design_.matrix, atoms, reduced_, scaled_);
    lower_gram(pool_, first_rows(scaled_, n_), size_, normal);
    for (int i = 0; i < n_; i++) normal[i][i] *= 1 + kRegularisation;
  }

  // Aim every product at `target`, less the second-order term of the last moves.
  void aim(double target) {
    for (Bound& b : bounds) b.aim = target - b.multiplier_move * b.slack_move;
  }

  // Gondzio's corrector: aim the products that steps of these lengths leave far from `target` back.
  void recentre(double target, double of_multipliers, double of_slacks) {
    for (Bound& b : bounds) {
      const double product = b.product(of_multipliers, of_slacks);
      b.aim += std::max(std::clamp(product, target / kSpread, target * kSpread) - product,
                        -target * kSpread);
    }
  }

  // Set `move` to M times the multipliers that meet their aims if the vector stays.
  void find_image() {
    for (Bound& b : bounds) b.multiplier_move = b.aim / b.slack - b.multiplier;
    for (size_t t = 0; t < atoms.size(); t++) {
      const Bound &upper = bounds[2 * t], &lower = bounds[2 * t + 1];
      reduced_[t] = (value(t) + upper.multiplier_move - lower.multiplier_move) / roots_[t];
    }
    std::fill(reduced_ + size_, reduced_ + padded(size_), 0.0);
    multiply(pool_, scaled_, n_, size_, reduced_, move);
  }

  // Complete the moves of the bounds from `move`.
  void follow() {
    combine(pool_, scaled_, n_, padded(size_), move, reduced_);
    for (size_t t = 0; t < bounds.size(); t++) {
      Bound& b = bounds[t];
      b.slack_move = (t % 2 ? 1 : -1) * reduced_[t / 2] / roots_[t / 2];
      b.multiplier_move -= b.multiplier * b.slack_move / b.slack;
    }
  }

  // One over the longest step that keeps the set's multipliers, or its slacks, positive.
  double inverse_reach_of_multipliers() const {
    double most = 0;
    for (const Bound& b : bounds) most = std::max(most, -b.multiplier_move / b.multiplier);
    return most;
  }
  double inverse_reach_of_slacks() const {
    double most = 0;
    for (const Bound& b : bounds) most = std::max(most, -b.slack_move / b.slack);
    return most;
  }
  // The same for the slacks of all atoms, from `slopes`.
  double inverse_reach() const {
    Vec most{};
    for (int j = 0; j < q_; j += kWidth) {
      const Vec slope = load(slopes + j) * load(design_.unit + j);
      most = larger(most, slope / (slope > 0 ? load(slacks_[0] + j) : -load(slacks_[1] + j)));
    }
    return largest(most);
  }

  // The mean product on the set, after steps of these lengths.
  double product(double of_multipliers, double of_slacks) const {
    double sum = 0;
    for (const Bound& b : bounds) sum += b.product(of_multipliers, of_slacks);
    return sum / bounds.size();
  }

  // Take the step. The atoms outside the set are put on the central path.
  void step(double of_multipliers, double of_slacks) {
    if (of_slacks < kShortStep) growth_ *= kGrowth;
    advance(of_slacks);
    centre(product(of_multipliers, of_slacks));
    for (size_t t = 0; t < bounds.size(); t++) {
      const Bound& b = bounds[t];
      multipliers_[t % 2][atoms[t / 2]] = b.multiplier + of_multipliers * b.multiplier_move;
    }
  }

  // The signed multiplier of an atom of the set.
  double value(int t) const { return bounds[2 * t].multiplier - bounds[2 * t + 1].multiplier; }

  Array v, move, slopes;  // The last is `move` times the matrix.
  Matrix normal;
  std::vector<int> atoms;
  std::vector<Bound> bounds;  // Two for each of `atoms`.
  double mean_radius = 0;

 private:
  void advance(double length) {
    add_multiple(length, move, v, n_);
    for (int j = 0; j < q_; j += kWidth) {
      const Vec change = length * load(slopes + j) * load(design_.unit + j);
      store(slacks_[0] + j, load(slacks_[0] + j) - change);
      store(slacks_[1] + j, load(slacks_[1] + j) + change);
    }
  }
  void centre(double product) {
    for (int j = 0; j < q_; j += kWidth) {
      for (int end : {0, 1}) store(multipliers_[end] + j, product / load(slacks_[end] + j));
    }
  }

  const Design& design_;
  ThreadPool& pool_;
  const int n_, q_;
  int size_ = 0;
  double growth_ = 1;
  Array slacks_[2], multipliers_[2], weights_;  // By atom. The last is D.
  Array roots_, reduced_;                       // By member of the set. The first is sqrt(D).
  Matrix scaled_;                               // The set's columns of M sqrt(D).
};

// u and r take the first step length, and tau and z the second, as each pair shares an equation.
using Lengths = std::pair<double, double>;

class Iterate {
 public:
  explicit Iterate(const Search& search)
      : search_(search),
        n_(search.design.rank),
        y_(n_),
        image_(n_),
        z_(search, search.terms.cost, search.terms.two_sided, kTiny),
        r_(search, search.terms.delta, search.terms.has_ceiling,
           max_magnitude(search.terms.floor, search.design.q)),
        scratch_(round_up(n_, kStrip), round_up(n_, kStrip)) {
    search.y.read(0, n_, y_);
    const Entries start = search.entries();
    std::vector<int> atoms;
    const Array units(start.size()), u(start.size());
    double length = 0;
    for (const Entry& entry : start) {
      units[atoms.size()] = search.design.unit[entry.atom];
      length += std::abs(u[atoms.size()] = entry.u.real());
      atoms.push_back(entry.atom);
    }
    const Matrix columns(n_, atoms.size());
    select_columns(search.pool, *search.design.matrix, atoms, units, columns);
    multiply(search.pool, columns, n_, atoms.size(), u, image_);
    // As at the lasso's solution, both vectors start along the residual.
    for (int i = 0; i < n_; i++) z_.move[i] = r_.move[i] = y_[i] - image_[i];
    find_slopes();
    // The products of r are on the scale of delta. Aiming them lower lets both sides end together.
    const double multiplier = kFirstMultiplier * length / n_;
    weight_ = std::sqrt(std::min(1.0, r_.mean_radius / multiplier));
    z_.start(multiplier * z_.mean_radius, start);
    r_.start(multiplier * z_.mean_radius * weight_, {});
  }

  // Factorise, and find the affine-scaling direction. Updates the count of undecided bounds.
  int predict(int undecided) {
    z_.reduce(undecided);
    r_.reduce(undecided);
    cholesky(search_.pool, r_.normal, n_);
    add_inverse(search_.pool, r_.normal, n_, scratch_, z_.normal);
    cholesky(search_.pool, z_.normal, n_);
    solve();
    undecided = 0;
    const bool is_early = !(gap() < kClearGap);
    for (const Polytope* side : {&z_, &r_}) {
      for (const Bound& b : side->bounds) {
        undecided += is_early || std::abs(std::abs(b.indicator() - 0.5) - 0.5) > kUnclear;
      }
    }
    return undecided;
  }

  // Take Mehrotra's step, with Gondzio's correctors. False if it is not finite.
  bool correct() {
    const double now = product({0, 0}), target = now * std::pow(product(longest(0)) / now, 3);
    z_.aim(target);
    r_.aim(target * weight_);
    solve();
    for (int corrector = 0; corrector < kCorrectors; corrector++) {
      const auto [primal, dual] = longest(kLonger);
      z_.recentre(target, primal, dual);
      r_.recentre(target * weight_, dual, primal);
      solve();
    }
    find_slopes();
    const double primal =
        kStepShare / std::max({kStepShare, z_.inverse_reach_of_multipliers(), r_.inverse_reach()});
    const double dual =
        kStepShare / std::max({kStepShare, r_.inverse_reach_of_multipliers(), z_.inverse_reach()});
    z_.step(primal, dual);
    r_.step(dual, primal);
    return std::isfinite(product({primal, dual}));
  }

  // The relative duality gap on the reduced sets.
  double gap() const {
    const double objective = dot(z_.v, y_, n_) - dot(z_.v, r_.v, n_);
    return (z_.product(0, 0) + r_.product(0, 0)) * z_.bounds.size() / std::max(objective, kTiny);
  }

  // The atoms that the last predictor takes for basic. Where the optimum is a face, as with twin
  // atoms, they are more than a basis needs.
  Entries basis() const {
    Entries entries;
    for (const Polytope* side : {&z_, &r_}) {
      for (size_t t = 0; t < side->bounds.size(); t++) {
        if (!(side->bounds[t].indicator() > 0.5)) continue;
        const double value = side->value(t / 2);
        const int atom = side->atoms[t / 2];
        entries.push_back(side == &z_ ? Entry{atom, value, 0} : Entry{atom, 0, -value});
      }
    }
    return entries;
  }

 private:
  // The longest steps on the reduced sets, made longer by `more`, and at most 1.
  Lengths longest(double more) const {
    const auto of = [&](const Polytope& multipliers, const Polytope& slacks) {
      const double inverse =
          std::max(multipliers.inverse_reach_of_multipliers(), slacks.inverse_reach_of_slacks());
      return std::min(1.0, 1 / inverse + more);
    };
    return {of(z_, r_), of(r_, z_)};
  }

  // The mean product after a step, on z's scale.
  double product(Lengths step) const {
    const auto [primal, dual] = step;
    return (z_.product(primal, dual) + r_.product(dual, primal) / weight_) / 2;
  }

  void find_slopes() {
    const double* moves[] = {z_.move, r_.move};
    double* slopes[] = {z_.slopes, r_.slopes};
    times_matrix(search_.pool, *search_.design.matrix, 2, moves, slopes);
  }

  // With the normal matrices A and B, and what M u = y - r and -M tau = z lack, the moves solve
  // A dz + dr = f and B dr - dz = g. So (A + B^-1) dz = f - B^-1 g.
  void solve() {
    z_.find_image();
    r_.find_image();
    for (int i = 0; i < n_; i++) image_[i] = r_.move[i] = z_.v[i] - r_.move[i];
    cholesky_solve(r_.normal, n_, image_);
    for (int i = 0; i < n_; i++) z_.move[i] = y_[i] - r_.v[i] - z_.move[i] - image_[i];
    cholesky_solve(z_.normal, n_, z_.move);
    add_multiple(1, z_.move, r_.move, n_);
    cholesky_solve(r_.normal, n_, r_.move);
    z_.follow();
    r_.follow();
  }

  const Search& search_;
  const int n_;
  Array y_, image_;
  Polytope z_, r_;
  Matrix scratch_;
  double weight_ = 1;  // Of r's products against z's, on the central path.
};

}  // namespace

Entries interior_point(const Search& search, int limit, int& steps) {
  Iterate iterate(search);
  int undecided = search.design.q;
  for (const int last = steps + std::min(limit - steps, kMostSteps); steps < last;) {
    steps++;
    undecided = iterate.predict(undecided);
    if (undecided <= kUndecidedPerRow * search.design.rank) return iterate.basis();
    search.pool.report(std::min(iterate.gap(), search.best_error), [&] {
      return std::max<int>(iterate.basis().size() / 2, search.support_size());
    });
    if (!iterate.correct()) break;
  }
  return {};
}

}  // namespace dantzig
