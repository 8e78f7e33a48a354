// Arithmetic on vectors that are real, or complex with their parts apart. Lengths are as in
// `linear.h`.
#pragma once

#include "base/linear.h"

namespace dantzig {

// A view of such a vector. A real one has no `im`.
struct Parts {
  Parts(double* real, double* imaginary) : re(real), im(imaginary) {}
  Parts(const Field& field) : Parts(field.re, field.im) {}
  // A row of `half` real parts and then, if it is complex, as many imaginary ones.
  Parts(double* row, int half, bool is_complex) : Parts(row, is_complex ? row + half : nullptr) {}

  Complex get(int i) const { return {re[i], im ? im[i] : 0}; }
  void set(int i, Complex value) const {
    re[i] = value.real();
    if (im) im[i] = value.imag();
  }

  double *re, *im;
};

// The sum of conj(a) b.
inline Complex inner(Parts a, Parts b, int length) {
  if (!a.im) return dot(a.re, b.re, length);
  Vec sums[4] = {};
  for (int i = 0; i < length; i += kWidth) {
    const Vec a_re = load(a.re + i), a_im = load(a.im + i);
    const Vec b_re = load(b.re + i), b_im = load(b.im + i);
    sums[0] += a_re * b_re;
    sums[1] += a_im * b_im;
    sums[2] += a_re * b_im;
    sums[3] += a_im * b_re;
  }
  return {total(sums[0] + sums[1]), total(sums[2] - sums[3])};
}

inline double squared(Parts a, int length) {
  return dot(a.re, a.re, length) + (a.im ? dot(a.im, a.im, length) : 0);
}

// y += factor * x.
inline void add_multiple(Complex factor, Parts x, Parts y, int length) {
  const double re = factor.real(), im = factor.imag();
  if (!x.im) return add_multiple(re, x.re, y.re, length);
  for (int i = 0; i < length; i += kWidth) {
    const Vec x_re = load(x.re + i), x_im = load(x.im + i);
    store(y.re + i, load(y.re + i) + re * x_re - im * x_im);
    store(y.im + i, load(y.im + i) + re * x_im + im * x_re);
  }
}

// sum = the sum over m < count of factors[m] * row(m). The rows and the sum are views of rows,
// whose parts take `half` entries.
template <class Row>
void combine_rows(ThreadPool& pool, const Row& row, int count, int half, Parts factors, Parts sum) {
  if (!sum.im) return combine<1>(pool, row, count, half, {factors.re}, {sum.re});
  const Array rotated(2 * half);
  combine<2>(pool, row, count, 2 * half, {factors.re, factors.im}, {sum.re, rotated.data()});
  add_multiple(-1, rotated + half, sum.re, half);
  add_multiple(1, rotated, sum.im, half);
}

}  // namespace dantzig
