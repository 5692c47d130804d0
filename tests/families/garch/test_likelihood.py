import numpy as np
import pymc as pm
import pytest
from arch import arch_model

import volzoo as vz
from tests.families.garch import loops
from tests.helpers import INTERPRETER, assert_compiled_equals_scan
from volzoo.core.specification import specification_of
from volzoo.inference.density import posterior_gradient

RNG = np.random.default_rng(0)
Y, EXOG, VARIANCE_EXOG = RNG.standard_t(6, 40), RNG.normal(size=(40, 2)), RNG.random((40, 2))
Y[7] = 0.0
BASE = {"mu": 0.1, "omega": 0.2, "alpha": 0.1, "beta": 0.6}
TWO = {"alpha": [0.1, 0.05], "gamma": [0.2, -0.03]}
MEAN = {"ar": [0.3, -0.2], "ma": 0.25, "coef": [0.3, -0.1], "risk_premium": 0.2}
EVERYTHING = {"ar": 2, "ma": 1, "exog": EXOG, "in_mean": True, "variance_exog": VARIANCE_EXOG}
CASES = [
    ("arch", {"p": 3}, {"mu": 0.1, "omega": 0.5, "alpha": [0.2, 0.1, 0.3]}),
    ("garch", {}, BASE),
    ("garch", {"q": 3, "initial_variance": 2.0}, BASE | {"beta": [0.3, 0.2, 0.1]}),
    ("garch", {"ma": 3, "dist": "laplace"}, BASE | {"ma": [0.3, 0.1, -0.2]}),
    ("garch", {"dist": "unstandardised_laplace"}, BASE | {"skew": 0.8}),
    ("gjr_garch", {"p": 2, "dist": "skew_t"}, BASE | TWO | {"nu": 6, "skew": 0.9}),
    ("gjr_garch", EVERYTHING, BASE | MEAN | {"gamma": 0.1, "variance_coef": [0.1, 0.2]}),
    ("egarch", {"p": 2, "q": 2, "dist": "t"}, BASE | TWO | {"beta": [0.6, 0.2], "nu": 7}),
    ("egarch", {"dist": "skew_normal"}, BASE | {"gamma": -0.1, "skew": 0.8}),
    (
        "egarch",
        EVERYTHING | {"initial_variance": 0.5},
        BASE | MEAN | {"gamma": -0.1, "variance_coef": [-0.1, 0.2]},
    ),
    ("aparch", {"p": 2, "dist": "skew_ged"}, BASE | TWO | {"delta": 1.4, "nu": 1.5, "skew": 1.1}),
    (
        "aparch",
        {"mean": "zero", "dist": "ged"},
        {"omega": 0.2, "alpha": 0.1, "gamma": 0.3, "beta": 0.7, "delta": 0.8, "nu": 0.9},
    ),
    ("tarch", {"dist": "asym_laplace"}, BASE | {"gamma": 0.4, "skew": 1.2}),
    ("ts_garch", {"stationary": False}, BASE | {"beta": 1.01}),
    ("narch", {"p": 2}, {"mu": 0.1, "omega": 0.5, "alpha": [0.2, 0.1], "delta": 1.3}),
    ("log_garch", {"q": 2, "dist": "t"}, BASE | {"beta": [0.5, 0.2], "nu": 5}),
]
each = pytest.mark.parametrize(("name", "keywords", "params"), CASES, ids=[c[0] for c in CASES])


@each
def test_likelihood_equals_a_plain_loop(name, keywords, params):
    shared = {"dist", "exog", "variance_exog", "initial_variance"} & set(keywords)
    expected = loops.loglik(name, Y, params, **{key: keywords[key] for key in shared})
    np.testing.assert_allclose(vz.loglik(getattr(vz, name)(Y, **keywords), params), expected, 1e-8)


@pytest.mark.quick_cases(5)
@each
def test_compiled_form_equals_scan(name, keywords, params):
    assert_compiled_equals_scan(lambda: getattr(vz, name)(Y, **keywords))


@pytest.mark.slow
@pytest.mark.parametrize("case", [5, 9, 11])
def test_pymc_sees_the_same_density(case):
    name, keywords, _ = CASES[case]
    model = getattr(vz, name)(Y, **keywords, priors={"alpha": pm.Beta.dist(2, 5)})
    specification = specification_of(model)
    space = specification.family.space
    point = np.random.default_rng(2).normal(0, 0.3, space.size) + space.unconstrain(space.start)
    named = {f"{p.name}_free__": point[space.slices[p.name]].reshape(p.shape) for p in space.free}
    value, gradient = posterior_gradient(specification.family)(point, *specification.inputs)
    assert model.compile_logp(mode=INTERPRETER)(named) == pytest.approx(value, rel=1e-11)
    np.testing.assert_allclose(model.compile_dlogp(mode=INTERPRETER)(named), gradient, 1e-8)


@pytest.mark.parametrize(
    ("name", "theirs", "params"),
    [
        ("garch", {}, BASE),
        (
            "gjr_garch",
            {"o": 1, "dist": "t"},
            {"mu": 0.05, "omega": 0.04, "alpha": 0.01, "gamma": 0.3, "beta": 0.8, "nu": 6},
        ),
        (
            "egarch",
            {"vol": "EGARCH", "o": 1},
            {"mu": 0.03, "omega": -0.01, "alpha": 0.15, "gamma": -0.2, "beta": 0.94},
        ),
        (
            "aparch",
            {"vol": "APARCH", "o": 1, "dist": "ged"},
            {
                "mu": 0.03,
                "omega": 0.04,
                "alpha": 0.1,
                "gamma": 0.8,
                "beta": 0.85,
                "delta": 1.2,
                "nu": 1.4,
            },
        ),
    ],
)
def test_likelihood_equals_archs_from_the_same_start(returns, name, theirs, params):
    peer = arch_model(returns, **theirs).fix(list(params.values()))
    first = peer.conditional_volatility.iloc[0] ** 2
    model = getattr(vz, name)(returns, dist=theirs.get("dist", "normal"), initial_variance=first)
    assert vz.loglik(model, params).sum() == pytest.approx(peer.loglikelihood, rel=1e-11)


def test_conditional_variance_serves_several_assets():
    residuals = np.column_stack([Y, EXOG])
    omegas = np.array([0.1, 0.2, 0.3])
    shared = {"alpha": [0.1, 0.05], "gamma": [0.2, -0.03], "beta": 0.6}
    result = vz.conditional_variance(residuals, "gjr", p=2, omega=omegas, **shared)
    expected = [
        loops.paths("gjr", e, shared | {"omega": omega})[1]
        for e, omega in zip(residuals.T, omegas, strict=True)
    ]
    np.testing.assert_allclose(result.eval(mode="FAST_COMPILE").T, expected)
    with pytest.raises(ValueError, match="'omega', 'alpha', 'beta'"):
        vz.conditional_variance(Y, omega=0.1)
