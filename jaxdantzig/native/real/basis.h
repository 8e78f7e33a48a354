// A basis of the linear program on a working set, which treats the primal and the dual alike.
//
// Each side has variables x, and constraints low <= w <= high, where
// w = orientation * (its matrix) x - offset:
//
//     side     x      w               low, high
//     primal   u      G u - gamma     -delta, delta (or no bound, where the atom is one-sided)
//     dual     tau    -G^T tau        -cost (or no bound, where u must not be negative), cost
//
// A basis has k basic variables on each side, each with a sign. The others are zero. A basic
// variable makes the other side's w of the same slot active: at `high` if its sign is positive,
// else at `low`. Those k equations fix a side's x. The basis is optimal when every x has its sign,
// and every w is within its bounds.
#pragma once

#include "design/design.h"

namespace dantzig {

struct Side {
  void grow(int slots);
  double active_bound(int slot, double sign) const { return sign > 0 ? high[slot] : low[slot]; }
  double width(int slot) const { return high[slot] - low[slot]; }
  const double* row(int position) const { return (*matrix)[basic[position]]; }

  // Row j is how w moves with the variable of slot j, over the orientation.
  const Matrix* matrix = nullptr;
  double orientation = 1;

  // By slot. A violation of w is measured against `scale`.
  Array low, high, offset, scale, w;
  std::vector<int> position;  // Where the slot's variable is among the basic ones, or -1.
  // By position.
  std::vector<int> basic;
  Array x, sign;
};

// The sides are `a` and `b`, in either order. H is the inverse of a's equations, with a row for
// each of a's positions and a column for each of b's. Outside its k x k corner it is zero.
class Basis {
 public:
  Basis(const WorkingSet& working_set, int rank, ThreadPool& pool);

  Side& primal() { return is_swapped_ ? b : a; }
  Side& dual() { return is_swapped_ ? a : b; }
  bool is_swapped() const { return is_swapped_; }
  void swap_sides();

  // Follow the working set's size, and leave room for one more basic variable on each side.
  void make_room();
  // Set a side's x and w from the signs and the bounds. Returns the largest residual.
  double evaluate(Side& side);
  // Invert afresh. Variables are taken in order, and dropped if their pivot is under `least`. The
  // two sides may have different numbers of them before.
  void invert(int count_a, int count_b, double least);
  // Take a variable out of a's positions or b's, once H has been updated. It has `rows` rows.
  void remove_from_a(int position, int last, int columns);
  void remove_from_b(int position, int last, int rows);

  Side a, b;
  Matrix H;
  int k = 0;
  int updates = 0;  // Since H was inverted.

 private:
  const WorkingSet& working_set_;
  const int rank_;
  ThreadPool& pool_;
  bool is_swapped_ = false;
  Array residual_, correction_;
};

}  // namespace dantzig
