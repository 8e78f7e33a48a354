"""A solution of each notebook's "Things to try", as cells to run after its own."""

FIRST_SEPARATION = [
    """
def miss(parts):
    return np.linalg.norm(parts.components["ecg"] - ecg) / np.linalg.norm(ecg)

# What the atoms leave of a real ECG counts as noise too.
guessed = jd.separate(None, y, B)
assert 1 < guessed.sigma < 5 and miss(guessed) < 2 * miss(parts), (guessed, miss(guessed))
""",
    """
every_bin = jd.Dictionary(ecg=B.blocks[0], hum=jd.Fourier(p))
baseline = jd.separate(None, y, every_bin, sigma=2).components["hum"].mean()
assert abs(baseline - ecg.mean()) < 0.5 * abs(ecg.mean()), baseline
""",
    """
y[400:410] = np.nan
filled = jd.separate(None, y, B, sigma=2, observed=~np.isnan(y))
error = (filled.signal - ecg - hum)[400:410]
assert filled.ok and np.abs(error).max() < 0.5 * np.abs(hum).max(), error
""",
]

MONTE_CARLO = [
    """
more = jd.monte_carlo(draw, 8000, seed=0, checkpoint=folder, progress=False)
assert more.resumed == 4000 and len(more.failed) == 8000
""",
    """
def with_signs(key):
    keys = jax.random.split(key, 5)
    n = jax.random.randint(keys[0], (), 1, p + 1)
    k = jax.random.randint(keys[1], (), 1, most_nonzeros + 1)
    measured = jnp.arange(p) < n
    X = jax.random.rademacher(keys[2], (p, p)) * measured[:, None] / jnp.sqrt(n)
    truth = jax.random.rademacher(keys[3], (p,)) * (jnp.arange(p) < k)
    y = X @ truth + sigma * jax.random.normal(keys[4], (p,)) * measured
    solution = jd.solve(X, y, sigma * np.sqrt(2 * np.log(p)))
    return jnp.linalg.norm(solution.coef - truth) / jnp.sqrt(k)

signs = jd.monte_carlo(with_signs, 4000, checkpoint=tempfile.mkdtemp(), progress=False)
assert abs(np.mean(signs.results < 0.1) - np.mean(error < 0.1)) < 0.03
""",
    """
one = draw(jax.random.fold_in(jax.random.key(0), 17))
np.testing.assert_allclose(one["error"], study.results["error"][17], atol=1e-3)
""",
]

LEARNING = [
    """
def learned(loss, more):
    options = {"steps": 300, "batch_size": 16, "optimizer": optimizer, "progress": False}
    params = jd.train(loss, start | more, examples, **options).params
    return float(jax.vmap(loss, (None, 0))(params, held_out)[0].mean()), params

def weighted(params, example):
    (X, delta), (image, noise), w = model(params), example, jnp.exp(params["log_weights"])
    norms = w * jnp.linalg.norm(X @ B, axis=0)
    solution = jd.solve(X, X @ image + noise, delta, dictionary=B, weights=w, column_norms=norms)
    return jnp.linalg.norm(B @ solution.coef - image) / jnp.linalg.norm(image), solution

untrained = min(curve.values())
found, params = learned(weighted, {"log_weights": np.zeros(p)})
assert found < 0.7 * untrained and params["log_weights"].std() > 0.1, (found, untrained)
""",
    """
def with_atoms(params, example):
    (X, delta), (image, noise), atoms = model(params), example, params["atoms"]
    solution = jd.solve(X, X @ image + noise, delta, dictionary=atoms)
    return jnp.linalg.norm(atoms @ solution.coef - image) / jnp.linalg.norm(image), solution

found, params = learned(with_atoms, {"atoms": B.to_dense()})
assert found < 0.7 * untrained, (found, untrained)
""",
    """
X = model(training.params)[0]
plt.imshow(np.hstack(X.reshape(n, 8, 8)))
plt.show()
attention, is_blank = np.linalg.norm(X, axis=0), images.std(axis=0) < 0.02
assert attention[is_blank].mean() > attention[~is_blank].mean()
""",
]

DIGITS = [
    """
def share_right(count, **options):
    X = jd.bernoulli_sensing(jax.random.key(0), count, 64)
    classify = jax.vmap(lambda y: jd.classify_mixture(X, y, classes, sigma=0.05, **options))
    found = jax.jit(classify)(sums.reshape(-1, 64) @ X.T)
    return (found.labels == unseen_labels[pairs]).all(axis=1).mean()

assert 0.1 < share_right(48, rule="residual") < both_right.mean()
""",
    """
assert share_right(32) < share_right(64)
""",
    """
refitted = DantzigSelectorCV(cv=5, refit=True).fit(X, y)
chosen = refitted.coef_ != 0
np.testing.assert_allclose(refitted.coef_[chosen], LinearRegression().fit(X[:, chosen], y).coef_)
""",
]

OWN_OPERATOR = [
    """
again = jd.separate(ours, blurred, prior, sigma=sigma)
assert psnr(again.signal, np.asarray(sharp.signal)) > 40
assert psnr(sharp.signal, picture) > psnr(blurred, picture.ravel()) + 5
""",
    """
fewer, _ = scanner(lines=8)
rough = jd.separate(fewer, scan(fewer), prior, sigma=sigma, real=True)
assert psnr(zero_filled, phantom) < psnr(rough.signal, phantom) < psnr(recovered.signal, phantom)
assert psnr(recovered.signal, phantom) > 35
""",
    """
try:
    jd.FunctionOperator(blur.matvec, blur.shape, adjoint=lambda u: u)
except ValueError as error:
    assert "adjoint fails the dot test" in str(error)
else:
    raise AssertionError("the wrong adjoint passed")
""",
]

SERIES = [
    """
past = co2.copy()
past.iloc[-12:] = np.nan
error = (np.asarray(jd.decompose(past, 12).signal) - co2).iloc[-12:]
assert error.abs().mean() < co2.diff(12).iloc[-12:].abs().mean(), error
""",
    """
factors = jd.decompose(faulty, 12, multiplicative=True).events().set_index("time")["size"]
assert 1 < factors["1983-03-01"] < 1.01 and 0.98 < factors["1991-07-01"] < 1, factors
""",
]

OWN_METHOD = [
    """
plain = jd.solve(X, y, delta, method=Halpern(period=1))
assert plain.converged and plain.steps > solution.steps and not study.failed.any()
""",
    """
class Flipped(Halpern):
    def point(self, problem, state):
        return state["latest"][0], -state["latest"][1]

assert jd.solve(X, y, delta, method=Flipped()).status == jd.Status.MAX_STEPS
""",
    """
own, usual = (jd.separate(X, y, sigma=sigma, method=m).signal for m in (Halpern(), None))
np.testing.assert_allclose(own, usual, atol=1e-3)
""",
]

SOLUTIONS = {
    "1_first_separation": FIRST_SEPARATION,
    "2_monte_carlo": MONTE_CARLO,
    "3_learning": LEARNING,
    "4_digits_and_real_data": DIGITS,
    "5_your_own_operator": OWN_OPERATOR,
    "6_parts_of_a_series": SERIES,
    "7_your_own_method": OWN_METHOD,
}
