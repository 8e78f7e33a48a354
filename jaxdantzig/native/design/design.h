// Where the matrix G and the vector gamma of a problem come from, and the working set that holds a
// part.
//
// The solvers see G scaled, by rows and by columns, to entries of at most about 1. For a design
// with atoms M that is the Gram matrix of unit atoms.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "base/batch.h"
#include "base/linear.h"

namespace dantzig {

// A working set of atoms, each in a slot, with G and gamma restricted to them.
struct WorkingSet {
  int size() const { return static_cast<int>(atoms.size()); }
  // Row i holds row i of a real G.
  const Matrix& rows() const { return is_hermitian ? columns : twin; }

  bool is_complex = false, is_hermitian = true;
  std::vector<int> atoms;  // The atom in each slot.
  std::vector<int> slots;  // The slot of each atom, or -1.
  Matrix columns;          // Row j holds the real part of column j of G.
  Matrix twin;             // Its imaginary part, or row j of a real G that is not symmetric.
  Field gamma;
};

// A primal and a dual vector.
struct Pair {
  void grow(int size, bool is_complex) {
    u.grow(size, is_complex);
    tau.grow(size, is_complex);
  }
  Field u, tau;
};

// Bounds on the errors of a scan.
struct ErrorBound {
  double primal = 0, dual = 0;
};

// A design together with one lane's measurements.
class Source {
 public:
  virtual ~Source() = default;
  // Write the rows and columns of G and the entries of gamma for slots with new atoms.
  virtual void fill(WorkingSet& working_set, const std::vector<int>& fresh) = 0;
  // For a point on the working set, products.u = G u - gamma and products.tau = G^H tau, on every
  // atom.
  virtual ErrorBound scan(const WorkingSet& working_set, const Pair& point, Pair& products) = 0;
  // Recompute these atoms' entries of the last scan in full precision.
  virtual void recompute(const std::vector<int>& /*atoms*/, Pair& /*products*/) {}
};

// What does not depend on the measurements. Lanes on any thread may share it.
class Design {
 public:
  virtual ~Design() = default;
  virtual std::unique_ptr<Source> open(const Tensor& y, ThreadPool& pool) const = 0;

  int q = 0;     // The number of atoms.
  int rank = 0;  // A bound on the rank of G.
  int most_slots = std::numeric_limits<int>::max();
  bool is_hermitian = true;
  bool is_given = false;  // G is not known to be a Gram matrix, and has its dtype's rounding.
  // The solvers' G_ij is the caller's over row_scale[i] * column_scale[j].
  Array row_scale, column_scale;
  // M, if it is dense, and the factors that make unit atoms of its columns.
  std::optional<Tensor> matrix;
  Array unit;
};

// M is n x q. G = D^-1 M^H M D^-1, and gamma = D^-1 M^H y.
std::unique_ptr<Design> dense_design(const Tensor& matrix, const Tensor& inverse_norms,
                                     ThreadPool& pool);

// The same for a real M = (values at rows, columns) - outer(roots, offsets). The last two may be
// empty.
std::unique_ptr<Design> sparse_design(const Tensor& values, const Tensor& rows,
                                      const Tensor& columns, const Tensor& roots,
                                      const Tensor& offsets, const Tensor& inverse_norms, int n);

// G is the leading q x q part of a matrix, or of its transpose, and gamma = y. If G is complex it
// is Hermitian.
std::unique_ptr<Design> given_design(const Tensor& matrix, int q, bool is_transposed,
                                     ThreadPool& pool);

// The slots where a field is not zero, and its values there.
struct Support {
  Support(const Field& field, int size) : slots(size), re(size), im(size) {
    int count = 0;
    for (int slot = 0; slot < size; slot++) {
      const Complex value = field.get(slot);
      slots[count] = slot;
      re[count] = value.real();
      im[count] = value.imag();
      count += (value.real() != 0) | (value.imag() != 0);
    }
    slots.resize(count);
    re.resize(count);
    im.resize(count);
  }
  int size() const { return static_cast<int>(slots.size()); }

  std::vector<int> slots;
  std::vector<double> re, im;
};

// product = the sum over the support of its value times row(real, slot) + i row(imaginary, slot).
// For a real product, `imaginary` is not read.
template <class Row>
void combine_support(ThreadPool& pool, const Support& support, const Matrix& real,
                     const Matrix& imaginary, const Row& row, int length, Field& product) {
  const int count = support.size();
  if (!product.is_complex()) {
    return combine<1>(pool, [&](int m) { return row(real, support.slots[m]); }, count, length,
                      {support.re.data()}, {product.re.data()});
  }
  Rows rows(2 * count);
  std::vector<double> to_re(2 * count), to_im(2 * count);
  for (int m = 0; m < count; m++) {
    rows[2 * m] = row(real, support.slots[m]);
    rows[2 * m + 1] = row(imaginary, support.slots[m]);
    to_re[2 * m] = to_im[2 * m + 1] = support.re[m];
    to_im[2 * m] = support.im[m];
    to_re[2 * m + 1] = -support.im[m];
  }
  combine<2>(pool, [&](int m) { return rows[m]; }, 2 * count, length, {to_re.data(), to_im.data()},
             {product.re.data(), product.im.data()});
}

// product = G v on the working set, or G^H v.
inline void gram_product(ThreadPool& pool, const WorkingSet& working_set, const Field& v,
                         bool adjoint, Field& product) {
  combine_support(
      pool, Support(v, working_set.size()), adjoint ? working_set.rows() : working_set.columns,
      working_set.twin, [](const Matrix& matrix, int slot) { return matrix[slot]; },
      padded(working_set.size()), product);
}

}  // namespace dantzig
