// A basis of the linear program on a block, which treats the primal and the dual alike.
//
// Each side has variables x, and constraints low <= w <= high on w = turn * (its matrix) x -
// offset:
//
//     side     x      w               low, high
//     primal   u      G u - gamma     -delta, delta (or no bound, where the atom is one-sided)
//     dual     tau    -G^T tau        -cost (or no bound, where u must not be negative), cost
//
// A basis names k variables on each side, and gives each a sign. The others are zero. A named
// variable pins the other side's w of the same slot: to `high` if its sign is positive, else to
// `low`. Those k equations fix a side's x. The basis is optimal when every x has its sign, and
// every w is within its bounds.
#pragma once

#include "design/design.h"

namespace dantzig {

struct Side {
  void grow(int slots);
  double pinned(int slot, double sign) const { return sign > 0 ? high[slot] : low[slot]; }
  double width(int slot) const { return high[slot] - low[slot]; }
  const double* row(int place) const { return (*matrix)[named[place]]; }

  const Matrix* matrix = nullptr;  // Row j is how w moves with the variable of slot j, over turn.
  double turn = 1;

  // By slot. An excess of w is measured against `scale`.
  Array low, high, offset, scale, w;
  std::vector<int> place;  // Where the slot's variable is among the named ones, or -1.
  // By place.
  std::vector<int> named;
  Array x, sign;
};

// The sides are `a` and `b`, in either order. H is the inverse of a's equations, with a row for
// each of a's places and a column for each of b's. Outside its k x k corner it is zero.
class Basis {
 public:
  Basis(const Block& block, int rank, Team& team);

  Side& primal() { return is_swapped_ ? b : a; }
  Side& dual() { return is_swapped_ ? a : b; }
  bool is_swapped() const { return is_swapped_; }
  void swap_sides();

  // Follow the block's size, and leave room for one more named variable on each side.
  void make_room();
  // Set a side's x and w from the signs and the bounds. Returns the largest residual.
  double evaluate(Side& side);
  // Invert afresh. Variables are taken in order, and dropped if their pivot is under `least`. The
  // two sides may name different numbers of them before.
  void invert(int count_a, int count_b, double least);
  // Take a variable out of a's places or b's, once H has been updated. It has `rows` rows.
  void remove_from_a(int place, int last, int columns);
  void remove_from_b(int place, int last, int rows);

  Side a, b;
  Matrix H;
  int k = 0;
  int updates = 0;  // Since H was inverted.

 private:
  const Block& block_;
  const int rank_;
  Team& team_;
  bool is_swapped_ = false;
  Array residual_, correction_;
};

}  // namespace dantzig
