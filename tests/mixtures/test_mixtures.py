import itertools

import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jaxdantzig as jd
from experiments import oracles
from experiments.paper import digits
from jaxdantzig.mixtures.likelihood import most_likely
from jaxdantzig.operators import as_operator

NAMES = np.array(["ant", "bee", "cat", "dog"])
SHAPE, K = (6, 10), 3
rng = np.random.default_rng(0)
SPANS = rng.normal(size=(4, K, 60))
X = rng.normal(size=(24, 60))


def sample(rng, classes):
    return np.einsum("ik,ikp->ip", 1 + 0.3 * rng.normal(size=(len(classes), K)), SPANS[classes])


CLASS_OF = rng.permutation(np.repeat(np.arange(4), [20, 25, 30, 35]))
EXAMPLES = sample(rng, CLASS_OF)


@pytest.fixture(scope="module")
def classes():
    return jd.class_dictionary(EXAMPLES.reshape(-1, *SHAPE), NAMES[CLASS_OF], components=K)


def test_each_class_has_its_span_mean_and_covariance(classes):
    assert classes.dictionary.names == classes.labels == tuple(NAMES)
    for j in range(4):
        members, basis, factor = EXAMPLES[j == CLASS_OF], classes.bases[j], classes.factors[j]
        np.testing.assert_allclose(basis @ basis.T, np.linalg.pinv(SPANS[j]) @ SPANS[j], atol=1e-10)
        np.testing.assert_allclose(classes.means[j], members.mean(axis=0), atol=1e-12)
        np.testing.assert_allclose(factor.T @ factor, np.cov(members.T), atol=1e-12)


@pytest.mark.parametrize("rule", ["likelihood", "residual"])
def test_every_pair_is_named_and_separated(classes, rule):
    for pair in itertools.combinations(range(4), 2):
        parts = sample(np.random.default_rng(pair), list(pair))
        mixture = jd.classify_mixture(X, (X @ parts.sum(axis=0))[:, None], classes, rule=rule)
        assert mixture.ok
        assert mixture.labels.tolist() == NAMES[list(pair)].tolist()
        np.testing.assert_allclose(mixture.components, parts.reshape(2, *SHAPE), atol=1e-6)
    assert "['cat' 'dog']" in repr(mixture)


def test_the_residual_rule_follows_the_papers_steps(classes):
    bases = np.asarray(classes.bases)
    B, delta = np.hstack(bases), 2.0 * np.sqrt(2 * np.log(4 * K))
    for y in 30 * np.random.default_rng(1).normal(size=(5, 24)):
        signal = B @ oracles.highs(X @ B, y, delta)
        nearest = np.argsort([np.linalg.norm(signal - U @ (U.T @ signal)) for U in bases])[:2]
        mixture = jd.classify_mixture(X, y, classes, rule="residual", sigma=2.0)
        assert mixture.indices.tolist() == sorted(nearest)


@pytest.mark.parametrize("count", [1, 3])
def test_the_likelihood_rule_agrees_with_scipy_in_a_batch(classes, count):
    measured = [EXAMPLES[j == CLASS_OF] @ X.T for j in range(4)]
    sigma = 40.0  # So loud that the choice is in doubt, and the ridge is negligible.
    ys = sigma * np.random.default_rng(2).normal(size=(12, 24))

    def log_density(members):
        mean = sum(measured[j].mean(axis=0) for j in members)
        covariance = sum(np.cov(measured[j].T) for j in members) + sigma**2 * np.eye(24)
        return multivariate_normal(mean, covariance).logpdf(ys)

    candidates = np.array(list(itertools.combinations(range(4), count)))
    best = candidates[np.argmax([log_density(members) for members in candidates], axis=0)]
    choose = jax.vmap(
        lambda y: most_likely(as_operator(X, "X"), y, classes, count, np.array(sigma))
    )
    assert len(np.unique(best, axis=0)) > 1
    np.testing.assert_array_equal(choose(ys), best)


@pytest.mark.slow
def test_the_likelihood_rule_names_four_in_five_usps_pairs(data_dir):
    data = digits.load(data_dir)
    assert data.name == "USPS"

    @jax.jit
    def is_right(key):
        truth, _, mixture = digits.trial(key, data, "likelihood")
        return (mixture.indices == truth).all()

    # The rate is about 0.85, and 0.7 is four standard errors below it.
    assert np.mean([is_right(key) for key in jax.random.split(jax.random.key(0), 100)]) > 0.7


@pytest.mark.parametrize(
    ("examples", "labels", "components", "message"),
    [
        (EXAMPLES.T, CLASS_OF, 2, "in columns"),
        (EXAMPLES, CLASS_OF, 21, "smallest class, 0, has 20"),
        (EXAMPLES, CLASS_OF, 0, "components"),
        (EXAMPLES * np.nan, CLASS_OF, 2, "examples must be finite"),
        (EXAMPLES + 1j, CLASS_OF, 2, "must be real"),
        (EXAMPLES, np.where(CLASS_OF, CLASS_OF, np.nan), 2, "NaN"),
        (EXAMPLES, [None, *NAMES[CLASS_OF[1:]]], 2, "missing"),
    ],
)
def test_bad_examples_are_refused(examples, labels, components, message):
    with pytest.raises(ValueError, match=message):
        jd.class_dictionary(examples, labels, components=components)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rule": "nearest"}, "rule must be"),
        ({"count": 5}, "there are 4 classes"),
        ({"sigma": -1}, "sigma"),
        ({"X": X.T}, "transposed"),
        ({"y": np.ones((24, 3))}, "vmap"),
        ({"y": np.full(24, np.nan)}, "y must be finite"),
    ],
)
def test_bad_mixtures_are_refused(classes, change, message):
    with pytest.raises(ValueError, match=message):
        jd.classify_mixture(**{"X": X, "y": np.ones(24), "classes": classes, **change})
