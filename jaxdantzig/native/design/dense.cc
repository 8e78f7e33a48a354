// A design that is a dense matrix. The working set's atoms are copied out of it, and scans go
// through a `Screen`.
#include <cmath>

#include "base/columns.h"
#include "base/parts.h"
#include "design/design.h"
#include "design/screen.h"

namespace dantzig {
namespace {

struct DenseDesign : Design {
  DenseDesign(const Tensor& m, const Tensor& inverse_norms, ThreadPool& pool)
      : n(m.shape[0]), parts(m.is_complex() ? 2 : 1) {
    matrix = m;
    q = m.shape[1];
    rank = std::min(n, q);
    Array factors(parts * q), squares(parts * q);
    for (Array* array : {&row_scale, &column_scale, &unit, &after_screen}) array->grow(q);
    inverse_norms.read(0, q, unit);
    for (int j = 0; j < parts * q; j++) factors[j] = unit[j >> (parts - 1)];
    screen = std::make_unique<Screen>(m, factors, squares, pool);
    for (int j = 0; parts == 2 && j < q; j++) squares[j] = squares[2 * j] + squares[2 * j + 1];
    for (int j = 0; j < q; j++) {
      row_scale[j] = column_scale[j] = squares[j] > 0 ? std::sqrt(squares[j]) : 1;
      after_screen[j] = 1 / row_scale[j];
      unit[j] *= after_screen[j];
    }
  }

  std::unique_ptr<Source> open(const Tensor& y, ThreadPool& pool) const override;

  const int n, parts;
  Array after_screen;  // What makes unit atoms of the screen's columns.
  std::unique_ptr<Screen> screen;
};

// An atom, like y, is a row of its real parts and then, in a complex problem, its imaginary ones.
class DenseSource : public Source {
 public:
  DenseSource(const DenseDesign& design, const Tensor& y, ThreadPool& pool)
      : design_(design),
        pool_(pool),
        is_complex_(y.is_complex()),
        half_(padded(design.n)),
        length_(is_complex_ ? 2 * half_ : half_),
        y_(length_),
        residual_(length_),
        image_(length_) {
    y.read(0, design.n, y_, is_complex_ ? y_ + half_ : nullptr);
    if (is_complex_) sums_.grow(4, design.parts * design.q);
  }

  void fill(WorkingSet& working_set, const std::vector<int>& fresh) override {
    constexpr double kSpareRows = 4;  // Unused rows cost nothing, and moving the others does.
    atoms_.grow(working_set.size(), length_,
                std::min(kSpareRows, (design_.q + 0.5) / working_set.size()));
    std::vector<int> columns;
    std::vector<double*> rows;
    for (int slot : fresh) {
      columns.push_back(working_set.atoms[slot]);
      rows.push_back(atoms_[slot]);
    }
    gather(columns, rows);
    for (int slot : fresh) working_set.gamma.set(slot, correlation(atoms_[slot], y_));
    fill_gram(working_set, fresh);
  }

  ErrorBound scan(const WorkingSet& working_set, const Pair& point, Pair& products) override {
    measure(Support(point.u, working_set.size()), residual_);
    measure(Support(point.tau, working_set.size()), image_);
    add_multiple(-1, y_, residual_, length_);
    const auto pass = [&](int count, const double* const* vectors, double* const* sums) {
      design_.screen->multiply(pool_, count, vectors, sums);
    };
    correlate_all(pass, design_.after_screen, products);
    const double error = Screen::kError * (is_complex_ ? std::sqrt(2.0) : 1);
    return {error * std::sqrt(dot(residual_, residual_, length_)),
            error * std::sqrt(dot(image_, image_, length_))};
  }

  void recompute(const std::vector<int>& atoms, Pair& products) override {
    const int count = atoms.size();
    if (count > design_.q / kColumnCost) {
      const auto pass = [&](int vectors, const double* const* from, double* const* to) {
        times_matrix(pool_, *design_.matrix, vectors, from, to);
      };
      return correlate_all(pass, design_.unit, products);
    }
    scratch_.grow(count, length_);
    std::vector<double*> rows(count);
    for (int t = 0; t < count; t++) rows[t] = scratch_[t];
    gather(atoms, rows);
    for (int t = 0; t < count; t++) {
      products.u.set(atoms[t], correlation(rows[t], residual_));
      products.tau.set(atoms[t], correlation(rows[t], image_));
    }
  }

 private:
  void gather(const std::vector<int>& columns, const std::vector<double*>& rows) const {
    gather_columns(pool_, *design_.matrix, design_.unit, columns, rows, is_complex_);
  }

  Complex correlation(double* atom, double* v) const {
    return inner({atom, half_, is_complex_}, {v, half_, is_complex_}, half_);
  }

  // The imaginary part of <a, b> is the real part of <a, -i b>, so `dots` serves for both.
  void fill_gram(WorkingSet& working_set, const std::vector<int>& fresh) {
    const int count = fresh.size(), parts = is_complex_ ? 2 : 1;
    const int size = working_set.size();
    std::vector<char> is_fresh(size);
    for (int slot : fresh) is_fresh[slot] = true;
    std::vector<int> order = fresh;
    for (int slot = 0; slot < size; slot++) {
      if (!is_fresh[slot]) order.push_back(slot);
    }
    Rows all, added;
    for (int slot : order) all.push_back(atoms_[slot]);
    if (is_complex_) scratch_.grow(count, length_);
    for (int t = 0; t < count; t++) {
      added.push_back(all[t]);
      if (!is_complex_) continue;
      for (int i = 0; i < half_; i++) {
        scratch_[t][i] = all[t][half_ + i];
        scratch_[t][half_ + i] = -all[t][i];
      }
      added.push_back(scratch_[t]);
    }
    products_.grow(size, round_up(parts * count, 64), 2);
    dots(pool_, all, added, length_, parts, products_);

    for (int part = 0; part < parts; part++) {
      const Matrix& to = part == 0 ? working_set.columns : working_set.twin;
      const double mirror = part == 0 ? 1 : -1;
      pool_.split(size, kPadding, 4.0 * count * size, [&](int from, int end) {
        for (int j = from; j < end; j++) {
          double* row = to[order[j]];
          for (int t = 0; t < std::min(j, count); t++) {
            row[fresh[t]] = mirror * products_[j][parts * t + part];
          }
          if (j >= count) continue;
          for (int i = j; i < size; i++) row[order[i]] = products_[i][parts * j + part];
          if (part == 1) row[order[j]] = 0;
        }
      });
    }
  }

  void measure(Support support, double* result) {
    const auto atom = [&](int m) { return atoms_[support.slots[m]]; };
    const Parts factors(support.re.data(), support.im.data());
    combine_rows(pool_, atom, support.size(), half_, factors, {result, half_, is_complex_});
  }

  // The correlations of every atom with the residual and the image, by a pass over real entries.
  template <class Pass>
  void correlate_all(const Pass& pass, const double* unit, Pair& products) {
    const int q = design_.q;
    if (!is_complex_) {
      const double* vectors[] = {residual_, image_};
      double* sums[] = {products.u.re, products.tau.re};
      pass(2, vectors, sums);
      for (double* sum : sums) {
        for (int j = 0; j < q; j++) sum[j] *= unit[j];
      }
      return;
    }
    const double* vectors[] = {residual_, residual_ + half_, image_, image_ + half_};
    double* sums[] = {sums_[0], sums_[1], sums_[2], sums_[3]};
    pass(4, vectors, sums);
    for (int side = 0; side < 2; side++) {
      const Field& to = side == 0 ? products.u : products.tau;
      const double *re = sums[2 * side], *im = sums[2 * side + 1];
      for (int j = 0; j < q; j++) {
        const Complex sum = joined(*design_.matrix, re, im, j);
        to.re[j] = unit[j] * sum.real();
        to.im[j] = unit[j] * sum.imag();
      }
    }
  }

  const DenseDesign& design_;
  ThreadPool& pool_;
  const bool is_complex_;
  const int half_, length_;
  Array y_, residual_, image_;  // The last two are M u - y and M tau at the last scan.
  Matrix atoms_, scratch_, products_, sums_;
};

std::unique_ptr<Source> DenseDesign::open(const Tensor& y, ThreadPool& pool) const {
  return std::make_unique<DenseSource>(*this, y, pool);
}

}  // namespace

std::unique_ptr<Design> dense_design(const Tensor& matrix, const Tensor& inverse_norms,
                                     ThreadPool& pool) {
  return std::make_unique<DenseDesign>(matrix, inverse_norms, pool);
}

}  // namespace dantzig
