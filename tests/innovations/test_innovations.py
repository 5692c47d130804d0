from itertools import pairwise

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import volzoo as vz
from volzoo.native.compiler import evaluate

SHAPES = {
    "normal": {},
    "t": {"nu": 5.5},
    "ged": {"nu": 1.3},
    "laplace": {},
    "skew_normal": {"skew": 1.4},
    "skew_t": {"nu": 6.0, "skew": 0.8},
    "skew_ged": {"nu": 0.8, "skew": 1.2},
    "asym_laplace": {"skew": 0.7},
    "generalised_t": {"eta": 0.8, "nu": 4.0},
    "slash": {"nu": 5.5},
    "johnson_su": {"nu": 1.5, "asymmetry": -0.6},
    "unstandardised_laplace": {"skew": 0.7},
}
each = pytest.mark.parametrize("name", SHAPES)


def integral(name, function, lower=-np.inf, upper=np.inf):
    law, shape = vz.innovations.get(name), SHAPES[name]
    mode = float(law.quantile(1 / (1 + shape.get("skew", 1) ** 2), **shape))
    cuts = [lower, *(x for x in sorted({0.0, mode}) if lower < x < upper), upper]
    return sum(
        integrate.quad(lambda z: function(z) * np.exp(law.logpdf(z, **shape)), a, b, epsabs=1e-11)[
            0
        ]
        for a, b in pairwise(cuts)
    )


def symbolic(name):
    return {key: pt.constant(value, dtype="float64") for key, value in SHAPES[name].items()}


@pytest.mark.parametrize("name", list(SHAPES)[:-1])
def test_density_is_standardised(name):
    moments = [integral(name, lambda z, k=k: z**k) for k in range(3)]
    np.testing.assert_allclose(moments, [1, 0, 1], atol=1e-8)


@pytest.mark.parametrize(
    ("name", "peer"),
    [
        ("normal", stats.norm()),
        ("t", stats.t(5.5, scale=1 / stats.t(5.5).std())),
        ("ged", stats.gennorm(1.3, scale=1 / stats.gennorm(1.3).std())),
        ("laplace", stats.laplace(scale=0.5**0.5)),
        ("unstandardised_laplace", stats.laplace_asymmetric(1 / 0.7, scale=0.5**0.5)),
    ],
)
def test_density_equals_scipys(name, peer):
    z = np.linspace(-6, 6, 25)
    np.testing.assert_allclose(vz.innovations.get(name).logpdf(z, **SHAPES[name]), peer.logpdf(z))


def test_unstandardised_laplace_has_gasparinis_moments():
    law, kappa = vz.innovations.UnstandardisedLaplace(), 1 / 0.7
    moments = evaluate(law.mean_and_variance(symbolic("unstandardised_laplace")))
    np.testing.assert_allclose(moments, [(1 / kappa - kappa) / 2**0.5, (kappa**-2 + kappa**2) / 2])


def test_skew_below_one_lengthens_the_left_tail():
    assert integral("skew_t", lambda z: z**3) < 0 < integral("skew_normal", lambda z: z**3)


@each
def test_cdf_integrates_the_density_and_quantile_inverts_it(name):
    law, shape, z = vz.innovations.get(name), SHAPES[name], np.array([-4, -0.9, 0.05, 2.5])
    expected = [integral(name, lambda _: 1, upper=x) for x in z]
    np.testing.assert_allclose(law.cdf(z, **shape), expected, rtol=1e-7)
    np.testing.assert_allclose(law.quantile(law.cdf(z, **shape), **shape), z, rtol=1e-9)


@each
@pytest.mark.parametrize("power", [0.7, 1, 1.6, 2, 4])
def test_tail_moments_equal_quadrature(name, power):
    moments = vz.innovations.get(name).tail_moments(power, symbolic(name))
    halves = [(-np.inf, 0), (0, np.inf)]
    expected = [integral(name, lambda z: abs(z) ** power, *half) for half in halves]
    np.testing.assert_allclose(evaluate([pt.as_tensor(x) for x in moments]), expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["t", "skew_t", "generalised_t", "slash"])
def test_moments_beyond_the_degrees_of_freedom_are_infinite(name):
    assert np.isposinf(evaluate(vz.innovations.get(name).tail_moments(7, symbolic(name)))).all()


@each
def test_draws_follow_the_cdf(name):
    law, shape = vz.innovations.get(name), SHAPES[name]
    assert stats.kstest(law.draw(50_000, 1, **shape), lambda z: law.cdf(z, **shape)).pvalue > 1e-3


@each
def test_usable_in_a_users_model(name):
    law, shape, y = vz.innovations.get(name), SHAPES[name], np.array([-1.0, 0.3, 4.0])
    with pm.Model() as model:
        observed = law.variable("y", pm.Flat("mu"), 2.0, observed=y, **shape)
    logp = model.compile_logp(mode="FAST_COMPILE")({"mu": 0.5})
    assert logp == pytest.approx((law.logpdf((y - 0.5) / 2, **shape) - np.log(2)).sum())
    assert observed.type.shape == (3,)
    draws = pm.draw(law.dist(0.5, 2.0, size=5000, **shape), random_seed=1, mode="FAST_COMPILE")
    assert stats.kstest((draws - 0.5) / 2, lambda z: law.cdf(z, **shape)).pvalue > 1e-3


def test_bad_shapes_are_named():
    with pytest.raises(ValueError, match=r"nu = 1\.5 .* above 2"):
        vz.innovations.StudentT().cdf(0.0, nu=1.5)
    with pytest.raises(ValueError, match="'nu', 'skew'"):
        vz.innovations.get("skew_t").cdf(0.0, nu=5)


@pytest.mark.parametrize(("nu", "asymmetry"), [(0.6, 1.0), (1.5, -0.6), (30.0, 2.0)])
def test_johnsons_su_equals_scipys(nu, asymmetry):
    peer, z = stats.johnsonsu(-asymmetry, nu), np.linspace(-9, 9, 25)
    law, shape = vz.innovations.JohnsonSU(), {"nu": nu, "asymmetry": asymmetry}
    expected = peer.logpdf(peer.mean() + peer.std() * z) + np.log(peer.std())
    np.testing.assert_allclose(law.logpdf(z, **shape), expected, rtol=1e-9)
    tensors = {k: pt.constant(x, dtype="float64") for k, x in shape.items()}
    assert sum(evaluate(law.tail_moments(2, tensors))) == pytest.approx(1, abs=1e-7)


def test_the_generalised_t_holds_students_t_and_tends_to_the_ged():
    z, get = np.linspace(-5, 5, 21), vz.innovations.get
    general = get("generalised_t")
    np.testing.assert_allclose(general.logpdf(z, eta=1, nu=3), get("t").logpdf(z, nu=6))
    np.testing.assert_allclose(
        general.logpdf(z, eta=0.7, nu=1e7), get("ged").logpdf(z, nu=1.4), atol=1e-5
    )


@pytest.mark.parametrize("nu", [2.01, 3.0, 7.5, 20.0, 49.9])
def test_the_slash_equals_its_closed_form_at_every_size(nu):
    z, variance = np.r_[0, np.geomspace(1e-3, 1e4, 400)], nu / (nu - 2)
    a, x = (nu + 1) / 2, z**2 * variance / 2
    expected = np.log(special.hyp1f1(a, a + 1, -x) * nu / (nu + 1) * np.sqrt(variance / 2 / np.pi))
    np.testing.assert_allclose(vz.innovations.Slash().logpdf(z, nu=nu), expected, atol=1e-11)
