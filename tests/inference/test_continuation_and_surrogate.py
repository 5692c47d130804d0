import numpy as np
import pytest
from scipy import stats

import volzoo as vz
from volzoo.core.specification import specification_of
from volzoo.inference.samplers.continuation import Continuation
from volzoo.inference.samplers.population import Population, effective_share
from volzoo.inference.samplers.student_mixture import StudentMixture
from volzoo.inference.samplers.surrogate import Surrogate
from volzoo.inference.target import FamilyTarget


@pytest.mark.parametrize(("apart", "needed"), [(0.0, 750), (3.0, 1000)])
def test_more_effort_keeps_the_thinned_draws_of_chains_that_nearly_agree(returns, apart, needed):
    continuation = Continuation(FamilyTarget(specification_of(vz.sv(returns[:50]))))
    first = np.random.default_rng(0).normal(size=(2, 1000, 4)) + np.reshape([0, apart], (2, 1, 1))
    flags = np.zeros((2, 1000), bool)
    flags[0, 5] = True
    assert continuation.draws_needed(1000, 1) == 1000
    continuation.joined({"point": first}, {"diverging": flags})
    assert continuation.draws_needed(1000, 4) == needed
    sampled, statistics = continuation.joined(
        {"point": np.zeros((2, needed, 4))}, {"diverging": np.zeros((2, needed), bool)}
    )
    kept = first[:, ::4][:, : 1000 - needed]
    np.testing.assert_array_equal(sampled["point"], np.hstack([kept, np.zeros((2, needed, 4))]))
    assert np.argwhere(statistics["diverging"]).tolist() == [[0, 1]] * (needed < 1000)


def test_a_surrogate_learns_the_difference_and_has_tails_where_the_cheap_density_has_none():
    def cheap(x):
        return -((x - 0.5) ** 2).sum(axis=1) - 1e4 * np.maximum(x[:, 0] - 4, 0)

    costly, rng = stats.multivariate_normal(np.zeros(3)).logpdf, np.random.default_rng(0)
    surrogate, points = Surrogate(cheap, costly), rng.normal(size=(400, 3))
    population = Population(points, surrogate.exact(points), StudentMixture.of_points(points))
    surrogate.refit(population, rng)
    fresh, far = rng.normal(size=(2000, 3)), np.array([[4.5, 0.0, 0.0]])
    assert effective_share(cheap(fresh) - costly(fresh)) < 0.6
    assert effective_share(surrogate(fresh) - costly(fresh)) > 0.95
    assert surrogate(far)[0] > costly(far) - 3
