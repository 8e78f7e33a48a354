// A design that is a sparse matrix less one of rank one. No column of it is ever stored in full.
#include <cmath>
#include <numeric>

#include "design/design.h"

namespace dantzig {
namespace {

// The working set is dense. With a higher rank than this it may hold only as many atoms, as beyond
// that its memory and its steps cost far more than sparse products in JAX do.
constexpr int kMostRank = 4096;

// Unit atom j is its stored entries less offsets[j] * roots.
struct SparseDesign : Design {
  std::unique_ptr<Source> open(const Tensor& y, ThreadPool& pool) const override;

  // <atom j, v>, given <roots, v>.
  double correlate(int j, const double* v, double along_roots) const {
    double sum = -offsets[j] * along_roots;
    for (int64_t e = starts[j]; e < starts[j + 1]; e++) sum += values[e] * v[rows[e]];
    return sum;
  }

  void add_entries(int j, double factor, double* v) const {
    for (int64_t e = starts[j]; e < starts[j + 1]; e++) v[rows[e]] += factor * values[e];
  }

  int n = 0;
  std::vector<int64_t> starts;
  std::vector<int> rows;
  std::vector<double> values;
  Array roots, offsets, root_sums;  // The last is <roots, atom j>.
};

class SparseSource : public Source {
 public:
  SparseSource(const SparseDesign& design, const Tensor& y, ThreadPool& pool)
      : design_(design), pool_(pool), y_(design.n), residual_(design.n), image_(design.n) {
    y.read(0, design.n, y_);
  }

  void fill(WorkingSet& working_set, const std::vector<int>& fresh) override {
    const SparseDesign& d = design_;
    const double y_sum = dot(d.roots, y_, d.n);
    Array entries(d.n);
    for (int slot : fresh) {
      const int j = working_set.atoms[slot];
      working_set.gamma.re[slot] = d.correlate(j, y_, y_sum);
      d.add_entries(j, 1, entries);
      double along_roots = 0;
      for (int64_t e = d.starts[j]; e < d.starts[j + 1]; e++) {
        along_roots += d.values[e] * d.roots[d.rows[e]];
      }
      for (int other = 0; other < working_set.size(); other++) {
        const int i = working_set.atoms[other];
        working_set.columns[slot][other] = working_set.columns[other][slot] =
            d.correlate(i, entries, along_roots) - d.offsets[j] * d.root_sums[i];
      }
      for (int64_t e = d.starts[j]; e < d.starts[j + 1]; e++) entries[d.rows[e]] = 0;
    }
  }

  ErrorBound scan(const WorkingSet& working_set, const Pair& point, Pair& products) override {
    const SparseDesign& d = design_;
    measure(working_set, point.u.re, residual_);
    measure(working_set, point.tau.re, image_);
    add_multiple(-1, y_, residual_, d.n);
    const double residual_sum = dot(d.roots, residual_, d.n), image_sum = dot(d.roots, image_, d.n);
    constexpr double kEntryCost = 8;  // Against an entry of a dense row.
    pool_.split(d.q, kPadding, kEntryCost * (d.values.size() + d.q), [&](int from, int to) {
      for (int j = from; j < to; j++) {
        double primal = -d.offsets[j] * residual_sum, dual = -d.offsets[j] * image_sum;
        for (int64_t e = d.starts[j]; e < d.starts[j + 1]; e++) {
          primal += d.values[e] * residual_[d.rows[e]];
          dual += d.values[e] * image_[d.rows[e]];
        }
        products.u.re[j] = primal;
        products.tau.re[j] = dual;
      }
    });
    return {};
  }

 private:
  void measure(const WorkingSet& working_set, const double* factors, Array& result) const {
    result.clear();
    double offset = 0;
    for (int slot = 0; slot < working_set.size(); slot++) {
      if (factors[slot] == 0) continue;
      design_.add_entries(working_set.atoms[slot], factors[slot], result);
      offset += factors[slot] * design_.offsets[working_set.atoms[slot]];
    }
    add_multiple(-offset, design_.roots, result, design_.n);
  }

  const SparseDesign& design_;
  ThreadPool& pool_;
  Array y_, residual_, image_;
};

std::unique_ptr<Source> SparseDesign::open(const Tensor& y, ThreadPool& pool) const {
  return std::make_unique<SparseSource>(*this, y, pool);
}

// Sort the entries by column. Zeros, which pad, and indices out of range are left out.
void read_entries(SparseDesign& d, const Tensor& values, const int32_t* rows,
                  const int32_t* columns) {
  const auto counts = [&](int64_t e) {
    return rows[e] >= 0 && rows[e] < d.n && columns[e] >= 0 && columns[e] < d.q &&
           values.real(e) != 0;
  };
  const int64_t size = values.size();
  d.starts.assign(d.q + 1, 0);
  for (int64_t e = 0; e < size; e++) {
    if (counts(e)) d.starts[columns[e] + 1]++;
  }
  std::partial_sum(d.starts.begin(), d.starts.end(), d.starts.begin());
  d.rows.resize(d.starts.back());
  d.values.resize(d.starts.back());
  std::vector<int64_t> next = d.starts;
  for (int64_t e = 0; e < size; e++) {
    if (!counts(e)) continue;
    const int64_t position = next[columns[e]]++;
    d.rows[position] = rows[e];
    d.values[position] = values.real(e);
  }
}

}  // namespace

std::unique_ptr<Design> sparse_design(const Tensor& values, const Tensor& rows,
                                      const Tensor& columns, const Tensor& roots,
                                      const Tensor& offsets, const Tensor& inverse_norms, int n) {
  auto design = std::make_unique<SparseDesign>();
  SparseDesign& d = *design;
  d.n = n;
  d.q = inverse_norms.size();
  d.rank = std::min(n, d.q);
  if (d.rank > kMostRank) d.most_slots = kMostRank;
  read_entries(d, values, static_cast<const int32_t*>(rows.data),
               static_cast<const int32_t*>(columns.data));
  for (Array* array : {&d.row_scale, &d.column_scale, &d.offsets, &d.root_sums}) array->grow(d.q);
  d.roots.grow(n);
  roots.read(0, roots.size(), d.roots);
  offsets.read(0, offsets.size(), d.offsets);
  const double weight = dot(d.roots, d.roots, n);
  for (int j = 0; j < d.q; j++) {
    // Deviations are squared one by one, as a difference of two sums could cancel.
    double squares = 0, absent = weight, along_roots = -d.offsets[j] * weight;
    for (int64_t e = d.starts[j]; e < d.starts[j + 1]; e++) {
      const double root = d.roots[d.rows[e]], deviation = d.values[e] - d.offsets[j] * root;
      squares += deviation * deviation;
      absent -= root * root;
      along_roots += d.values[e] * root;
    }
    squares += std::max(absent, 0.0) * d.offsets[j] * d.offsets[j];
    const double inverse = inverse_norms.real(j), norm = std::sqrt(squares) * inverse;
    d.row_scale[j] = d.column_scale[j] = norm > 0 ? norm : 1;
    const double unit = inverse / d.row_scale[j];
    for (int64_t e = d.starts[j]; e < d.starts[j + 1]; e++) d.values[e] *= unit;
    d.offsets[j] *= unit;
    d.root_sums[j] = along_roots * unit;
  }
  return design;
}

}  // namespace dantzig
