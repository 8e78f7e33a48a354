// A design whose G is given. It is copied, scaled, by columns and, unless it is Hermitian, by rows.
#include <cmath>

#include "design/design.h"

namespace dantzig {
namespace {

// Each sweep of Ruiz's scaling halves the exponent of how far a row or column is from size 1.
constexpr int kScalingSweeps = 8;
// The diagonal scales G if it leaves no entry above this. It leaves none above 1 in a Gram matrix.
constexpr double kLargestEntry = 4;

struct GivenDesign : Design {
  std::unique_ptr<Source> open(const Tensor& y, ThreadPool& pool) const override;

  Matrix columns, twin;  // As in `WorkingSet`.
};

class GivenSource : public Source {
 public:
  GivenSource(const GivenDesign& design, const Tensor& y, ThreadPool& pool)
      : design_(design), pool_(pool), gamma_(design.q, y.is_complex()) {
    y.read(0, design.q, gamma_.re, gamma_.im);
    for (int i = 0; i < design.q; i++) gamma_.set(i, gamma_.get(i) / design.row_scale[i]);
  }

  void fill(WorkingSet& working_set, const std::vector<int>& fresh) override {
    const bool has_twin = working_set.is_complex || !working_set.is_hermitian;
    for (int slot : fresh) {
      const int j = working_set.atoms[slot];
      working_set.gamma.set(slot, gamma_.get(j));
      for (int other = 0; other < working_set.size(); other++) {
        const int i = working_set.atoms[other];
        const double entry = design_.columns[j][i], twin = has_twin ? design_.twin[j][i] : 0;
        working_set.columns[slot][other] = entry;
        working_set.columns[other][slot] = working_set.is_hermitian ? entry : twin;
        if (!has_twin) continue;
        working_set.twin[slot][other] = twin;
        working_set.twin[other][slot] = working_set.is_hermitian ? -twin : entry;
      }
    }
  }

  ErrorBound scan(const WorkingSet& working_set, const Pair& point, Pair& products) override {
    const GivenDesign& d = design_;
    const auto row = [&](const Matrix& matrix, int slot) {
      return matrix[working_set.atoms[slot]];
    };
    combine_support(pool_, Support(point.u, working_set.size()), d.columns, d.twin, row,
                    padded(d.q), products.u);
    combine_support(pool_, Support(point.tau, working_set.size()),
                    d.is_hermitian ? d.columns : d.twin, d.twin, row, padded(d.q), products.tau);
    add_multiple(-1, gamma_.re, products.u.re, d.q);
    if (working_set.is_complex) add_multiple(-1, gamma_.im, products.u.im, d.q);
    return {};
  }

 private:
  const GivenDesign& design_;
  ThreadPool& pool_;
  Field gamma_;
};

std::unique_ptr<Source> GivenDesign::open(const Tensor& y, ThreadPool& pool) const {
  return std::make_unique<GivenSource>(*this, y, pool);
}

// The largest scaled entry of each row and each column.
void largest_entries(const GivenDesign& d, Array& of_rows, Array& of_columns) {
  Array inverse(d.q);
  for (int i = 0; i < d.q; i++) inverse[i] = 1 / d.row_scale[i];
  of_rows.clear();
  for (int j = 0; j < d.q; j++) {
    const double factor = 1 / d.column_scale[j];
    Vec top{};
    for (int i = 0; i < d.q; i += kWidth) {
      const Vec size = magnitude(load(d.columns[j] + i)) * load(inverse + i) * factor;
      store(of_rows + i, larger(load(of_rows + i), size));
      top = larger(top, size);
    }
    of_columns[j] = largest(top);
  }
}

void choose_scales(GivenDesign& d, bool is_complex) {
  Array of_rows(d.q), of_columns(d.q);
  for (int j = 0; j < d.q; j++) {
    const double diagonal = std::abs(d.columns[j][j]);
    d.row_scale[j] = d.column_scale[j] = diagonal > 0 ? std::sqrt(diagonal) : 1;
  }
  largest_entries(d, of_rows, of_columns);
  if (is_complex || max_magnitude(of_rows, d.q) <= kLargestEntry) return;
  std::fill_n(d.row_scale.data(), d.q, 1.0);
  std::fill_n(d.column_scale.data(), d.q, 1.0);
  for (int sweep = 0; sweep < kScalingSweeps; sweep++) {
    largest_entries(d, of_rows, of_columns);
    for (int j = 0; j < d.q; j++) {
      if (of_rows[j] > 0) d.row_scale[j] *= std::sqrt(of_rows[j]);
      if (of_columns[j] > 0) d.column_scale[j] *= std::sqrt(of_columns[j]);
      if (d.is_hermitian) d.column_scale[j] = d.row_scale[j];
    }
  }
}

bool is_symmetric(const Matrix& matrix, int size) {
  for (int i0 = 0; i0 < size; i0 += kPadding) {
    bool same = true;
    for (int j = 0; j < std::min(size, i0 + kPadding); j++) {
      for (int i = i0; i < std::min(size, i0 + kPadding); i++) same &= matrix[i][j] == matrix[j][i];
    }
    if (!same) return false;
  }
  return true;
}

}  // namespace

std::unique_ptr<Design> given_design(const Tensor& matrix, int q, bool is_transposed,
                                     ThreadPool& pool) {
  auto design = std::make_unique<GivenDesign>();
  GivenDesign& d = *design;
  const bool is_complex = matrix.is_complex();
  d.q = d.rank = q;
  d.is_given = true;
  d.columns.grow(q, q);
  if (is_complex) d.twin.grow(q, q);
  for (int j = 0; j < q; j++) {
    matrix.read(j * matrix.shape[1], q, d.columns[j], is_complex ? d.twin[j] : nullptr);
  }
  d.is_hermitian = is_complex || is_symmetric(d.columns, q);
  if (!is_transposed && !d.is_hermitian) transpose(d.columns, q);

  d.row_scale.grow(q);
  d.column_scale.grow(q);
  choose_scales(d, is_complex);
  Array inverse(q);
  for (int i = 0; i < q; i++) inverse[i] = 1 / d.row_scale[i];
  pool.split(q, 1, 1.0 * q * q, [&](int from, int to) {
    for (int j = from; j < to; j++) {
      const double factor = 1 / d.column_scale[j];
      for (int i = 0; i < q; i++) d.columns[j][i] *= inverse[i] * factor;
      for (int i = 0; is_complex && i < q; i++) d.twin[j][i] *= inverse[i] * factor;
    }
  });
  if (!d.is_hermitian) {
    d.twin.grow(q, q);
    for (int j = 0; j < q; j++) std::copy_n(d.columns[j], q, d.twin[j]);
    transpose(d.twin, q);
  }
  return design;
}

}  // namespace dantzig
