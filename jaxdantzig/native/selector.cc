#include "selector.h"

#include <cmath>
#include <functional>
#include <numeric>

#include "design/solver.h"

namespace dantzig {
namespace {

enum Argument {
  kY,
  kInverseNorms,
  kCost,
  kPositive,
  kOneSided,
  kDeltas,
  kFloor,
  kStart,
  kTol,
  kMaxSteps,
  kDesign
};
enum Result { kPairs, kSteps, kStops };

using Builder = std::function<std::unique_ptr<Design>(int lane, ThreadPool& pool)>;

Terms read_terms(const Batch& batch, int lane, const Design& design) {
  const int q = design.q;
  Terms terms;
  for (Array* array : {&terms.delta, &terms.floor, &terms.cost, &terms.inverse_norms,
                       &terms.two_sided, &terms.has_ceiling}) {
    array->grow(q);
  }
  const Tensor positive = batch.argument(kPositive, lane);
  if (positive.size() > 0) positive.read(0, q, terms.two_sided);
  const Tensor one_sided = batch.argument(kOneSided, lane);
  if (one_sided.size() > 0) one_sided.read(0, q, terms.has_ceiling);
  batch.argument(kCost, lane).read(0, q, terms.cost);
  batch.argument(kInverseNorms, lane).read(0, q, terms.inverse_norms);
  const double floor = batch.argument(kFloor, lane).real();
  for (int j = 0; j < q; j++) {
    const double inverse = 1 / design.column_scale[j];
    terms.two_sided[j] = 1 - terms.two_sided[j];
    terms.has_ceiling[j] = 1 - terms.has_ceiling[j];
    terms.cost[j] *= inverse;
    terms.inverse_norms[j] *= inverse;
    terms.floor[j] = floor / design.row_scale[j];
  }
  // The atoms that pad have room in both of their constraints.
  for (int j = q; j < padded(q); j++) terms.delta[j] = terms.cost[j] = 1;
  terms.may_be_infeasible = design.is_given || positive.size() > one_sided.size();
  terms.epsilon = batch.argument(kY, lane).epsilon();
  terms.tol = batch.argument(kTol, lane).real();
  terms.max_steps = batch.argument(kMaxSteps, lane).real();
  return terms;
}

// Returns false if a delta is negative or not finite.
bool read_delta(const Tensor& deltas, int row, const Design& design, Terms& terms) {
  if (deltas.shape[1] == 1) {
    std::fill_n(terms.delta.data(), design.q, deltas.real(row));
  } else {
    deltas.read(row * deltas.shape[1], design.q, terms.delta);
  }
  bool is_valid = true;
  terms.is_under_floor = false;
  for (int j = 0; j < design.q; j++) {
    terms.delta[j] /= design.row_scale[j];
    terms.is_under_floor |= terms.delta[j] < terms.floor[j];
    is_valid &= (terms.delta[j] >= 0) & (terms.delta[j] < kInfinity);
  }
  return is_valid;
}

Entries read_start(const Tensor& start, const Design& design) {
  Entries entries;
  if (start.size() == 0) return entries;
  const bool is_complex = start.is_complex();
  Pair pair;
  pair.grow(design.q, is_complex);
  start.read(0, design.q, pair.u.re, pair.u.im);
  start.read(start.shape[1], design.q, pair.tau.re, pair.tau.im);
  for (int j = 0; j < design.q; j++) {
    const Complex u = pair.u.get(j), tau = pair.tau.get(j);
    if (u == 0.0 && tau == 0.0) continue;
    if (!std::isfinite(modulus(u) + modulus(tau))) return {};
    entries.push_back({j, u * design.column_scale[j], tau * design.row_scale[j]});
  }
  return entries;
}

void write(const Batch& batch, int lane, int row, const Design& design, const Answer& answer) {
  const Tensor pairs = batch.result(kPairs, lane);
  const int64_t q = pairs.shape[2];
  for (const Entry& entry : answer.entries) {
    pairs.set(2 * row * q + entry.atom, entry.u / design.column_scale[entry.atom]);
    pairs.set((2 * row + 1) * q + entry.atom, entry.tau / design.row_scale[entry.atom]);
  }
  batch.result(kSteps, lane).set(row, answer.steps);
  batch.result(kStops, lane).set(row, static_cast<int>(answer.stop));
}

void solve_lane(const Batch& batch, int lane, const Design& design, ThreadPool& pool) {
  const Tensor deltas = batch.argument(kDeltas, lane), y = batch.argument(kY, lane);
  const Entries start = read_start(batch.argument(kStart, lane), design);
  std::vector<int> order(deltas.shape[0]);
  std::iota(order.begin(), order.end(), 0);
  const auto key = [&](int row) { return std::fmax(deltas.real(row * deltas.shape[1]), -1); };
  std::stable_sort(order.begin(), order.end(), [&](int a, int b) { return key(a) > key(b); });

  // The caller allows no step on data that is not finite, and none of it is looked at then.
  Terms terms = read_terms(batch, lane, design);
  batch.result(kPairs, lane).clear();
  if (terms.max_steps <= 0 || design.q == 0) {
    for (int row : order) write(batch, lane, row, design, {start, 0, Stop::kMaxSteps});
    return;
  }
  Search search(design, y, terms, pool);
  const std::unique_ptr<Solver> solver =
      y.is_complex() ? complex_solver(search) : real_solver(search);
  auto row = order.begin();
  try {
    if (!start.empty()) solver->start_from(start);
    for (; row != order.end(); row++) {
      const bool is_valid = read_delta(deltas, *row, design, terms);
      search.forget_best();
      write(batch, lane, *row, design, is_valid ? solver->solve() : Answer{});
    }
  } catch (const Outgrown&) {
    for (; row != order.end(); row++) write(batch, lane, *row, design, {start, 0, Stop::kOutgrown});
  }
}

void select(const Batch& batch, const Builder& build) {
  if (batch.lanes() == 0) return;
  bool is_shared = batch.is_shared(kInverseNorms);
  for (int index = kDesign; index < batch.arguments(); index++) is_shared &= batch.is_shared(index);
  ThreadPool all(batch.threads());
  const std::unique_ptr<Design> shared = is_shared ? build(0, all) : nullptr;
  batch.for_each_lane(all, [&](int lane, ThreadPool& pool) {
    solve_lane(batch, lane, is_shared ? *shared : *build(lane, pool), pool);
  });
}

}  // namespace

void select_dense(const Batch& batch) {
  select(batch, [&](int lane, ThreadPool& pool) {
    return dense_design(batch.argument(kDesign, lane), batch.argument(kInverseNorms, lane), pool);
  });
}

void select_sparse(const Batch& batch) {
  select(batch, [&](int lane, ThreadPool&) {
    const auto part = [&](int index) { return batch.argument(kDesign + index, lane); };
    return sparse_design(part(0), part(1), part(2), part(3), part(4),
                         batch.argument(kInverseNorms, lane), batch.argument(kY, lane).size());
  });
}

void select_gram(const Batch& batch) {
  select(batch, [&](int lane, ThreadPool& pool) {
    const Tensor matrix = batch.argument(kDesign, lane);
    return given_design(matrix, matrix.shape[0], false, pool);
  });
}

void select_subproblem(const Batch& batch) {
  select(batch, [&](int lane, ThreadPool& pool) {
    const Tensor matrix = batch.argument(kDesign, lane);
    const double count = batch.argument(kDesign + 1, lane).real();
    return given_design(matrix, std::clamp<double>(count, 0, matrix.shape[0]), true, pool);
  });
}

}  // namespace dantzig
