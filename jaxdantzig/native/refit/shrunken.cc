// The ridge fit on the selector's atoms, by a Cholesky factorisation. `rules.py` derives the ridge.
#include <cmath>

#include "refit/regression.h"

namespace dantzig::refit {
namespace {

constexpr double kLeastPull = 0.02, kOfSigma = 0.7, kOfDelta = 0.5;
constexpr int kMostRounds = 16;
// An optimum has at most two atoms for each measurement. A rougher point keeps its largest, up to
// this many, which bounds the work and the memory.
constexpr size_t kMostAtomsPerMeasurement = 4;

std::vector<int> largest_atoms(const Regression& regression) {
  std::vector<int> atoms;
  for (int j = 0; j < regression.q; j++) {
    if (modulus(regression.start[j]) > 0) atoms.push_back(j);
  }
  if (const size_t most = kMostAtomsPerMeasurement * regression.n; atoms.size() > most) {
    std::stable_sort(atoms.begin(), atoms.end(), [&](int a, int b) {
      return squared(regression.start[a]) > squared(regression.start[b]);
    });
    atoms.resize(most);
  }
  return atoms;
}

// Move fit.u to the minimum on these atoms. A direction that rounding hides stays as it is. A
// complex atom a stands for the two real columns a and i a.
void minimise(const Regression& regression, const std::vector<int>& atoms, Fit& fit) {
  const int parts = regression.parts, length = regression.length, size = parts * atoms.size();
  Matrix columns, system(size, size);
  regression.gather(atoms, columns, parts);
  for (int i = 0; parts == 2 && i < size; i += 2) regression.turn(columns[i], columns[i + 1]);
  const Array x(size), step(size), residual(length);
  const auto ridge = [&](int i) { return fit.ridge[atoms[i / parts]]; };
  const auto update_residual = [&] {
    combine(regression.team, columns, size, length, x, residual);
    for (int i = 0; i < length; i++) residual[i] = regression.y[i] - residual[i];
  };
  for (int i = 0; i < size; i++) {
    const Complex value = fit.u[atoms[i / parts]];
    x[i] = i % parts == 0 ? value.real() : value.imag();
  }
  lower_gram(regression.team, first_rows(columns, size), length, system);
  for (int i = 0; i < size; i++) system[i][i] += ridge(i);
  cholesky(regression.team, system, size);

  update_residual();
  multiply(regression.team, columns, size, length, residual, step);
  for (int i = 0; i < size; i++) step[i] -= ridge(i) * x[i];
  cholesky_solve(system, size, step);
  for (int i = 0; i < size; i++) x[i] += step[i];
  update_residual();
  fit.misfit = dot(residual, residual, length);
  for (int i = 0; i < size; i += parts) fit.u[atoms[i / parts]] = {x[i], parts == 2 ? x[i + 1] : 0};
}

}  // namespace

Fit shrunken(const Regression& regression, const Request& request) {
  const std::vector<double> costs = relative_costs(regression);
  std::vector<int> atoms = largest_atoms(regression);
  std::vector<double> slopes(regression.q);
  Fit fit{Values(regression.q), std::vector<double>(regression.q), {}, {}};
  const auto is_large = [&](int j) { return modulus(regression.start[j]) > request.sigma; };
  const double load = std::count_if(atoms.begin(), atoms.end(), is_large) / request.count;
  const double share = kLeastPull + request.pull_by_load * std::min(load, 1.0);
  const double noise = std::min(kOfSigma * request.sigma, kOfDelta * request.level);
  for (int j : atoms) {
    const double least = std::sqrt(regression.epsilon) * request.level;
    const double price = costs[j] / std::max(regression.size(j, regression.start[j]), least);
    const double prior = std::pow(price * noise, 2);
    const double pull = share * price * request.level;
    const double ridge = std::min(prior + pull, 1 / regression.epsilon);
    fit.ridge[j] = std::exp2(std::nearbyint(2 * std::log2(ridge)) / 2);
    slopes[j] = 2 * prior + pull;
    fit.u[j] = regression.start[j];
  }

  // Atoms that must be positive leave if they turn negative, and the rest are fitted again.
  for (int round = 0; round < kMostRounds; round++) {
    minimise(regression, atoms, fit);
    std::vector<int> kept;
    for (int j : atoms) {
      if (regression.size(j, fit.u[j]) < 0) {
        fit.u[j] = 0;
      } else {
        kept.push_back(j);
      }
    }
    std::swap(atoms, kept);
    if (atoms.size() == kept.size()) break;
  }

  for (int j : atoms) {
    const Complex start = regression.start[j];
    const double through_ridge =
        (start.imag() == 0 ? 1 : 0.5) * slopes[j] * modulus(fit.u[j]) / modulus(start);
    fit.freedom += (1 + through_ridge) / (1 + fit.ridge[j]);
  }
  return fit;
}

}  // namespace dantzig::refit
