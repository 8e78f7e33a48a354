"""One atom for each conjugate pair gives the same problem as all of them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdantzig as jd
from jaxdantzig.operators.half_spectrum import has_half_spectrum
from jaxdantzig.problem.certificate import certificate
from jaxdantzig.problem.design import Design
from jaxdantzig.problem.half_spectrum import to_half_spectrum, whole
from jaxdantzig.problem.problem import Problem

DICTIONARIES = {
    "signal": lambda: jd.Dictionary(a=jd.Gabor(30, 8), b=jd.Identity(30), c=jd.Gabor(30, 5)),
    "image": lambda: jd.Gabor((5, 6), (4, 3)),
    "no pairs": lambda: jd.Gabor(30, 2),
}


@pytest.mark.parametrize("name", DICTIONARIES)
def test_the_half_has_the_products_and_the_certificate_of_the_whole(name):
    X, B = jd.Mask(np.arange(3, 26), 30), DICTIONARIES[name]()
    y, a, b = np.random.default_rng(0).standard_normal((3, 23)) + 0j

    @jax.jit
    def both(B):
        problem = Problem.build(
            Design.build(X, B, None, complex), y, np.array(0.5), np.ones(B.shape[1])
        )
        point = problem.point(problem.design.correlate(a), problem.design.correlate(b))
        half = to_half_spectrum(problem)
        kept = half.design.B
        u, tau = (kept.shares(kept.keep(v), 1) for v in point[:2])
        again = half.point(u * half.design.inverse_norms, tau)
        errors = certificate(problem.terms, point), certificate(half.terms, again)
        pair = whole(half, again.u), whole(half, again.tau)
        return point, (*pair, kept.mirror(again.Gu), kept.mirror(again.Gtau)), errors

    point, again, errors = both(B)
    assert_allclose(again, point, atol=1e-12)
    assert_allclose(*errors)


def test_only_gabor_atoms_among_real_ones_have_a_half_spectrum():
    G = jd.Gabor(8, 4)
    assert has_half_spectrum(jd.Dictionary(a=jd.DCT(8), b=jd.Dictionary(c=G)))
    others = jd.DCT(8), 1j * G, G.columns([1, 2]), jd.Dictionary(a=G, b=jd.Fourier(8))
    assert not any(map(has_half_spectrum, others))
