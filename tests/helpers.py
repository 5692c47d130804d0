"""Checks that several test files share."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import arviz as az
import numpy as np
import pytensor
import xarray as xr

import volzoo as vz
from volzoo.core.fit import fit_of, record
from volzoo.core.specification import specification_of
from volzoo.inference.density import posterior_gradient, posterior_graph
from volzoo.parameters.prior_draws import draw_prior

INTERPRETER = pytensor.compile.mode.Mode(linker="py", optimizer=None)


def interpreted(inputs, outputs):
    """Run a graph in PyTensor's Python interpreter, which shares nothing with the native form."""
    with pytensor.config.change_flags(mode=INTERPRETER, cxx=""):
        return pytensor.function(inputs, outputs, on_unused_input="ignore")


def finite_differences(function, point, step=1e-6):
    steps = step * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in steps]) / (2 * step)


def quiet_sample(model, *arguments, **keywords):
    return vz.sample(model, *arguments, **{"random_seed": 1, "progressbar": False} | keywords)


def assert_compiled_equals_scan(build):
    """Compare the log posterior and its gradient with plain scan's and with finite differences."""
    compiled = specification_of(build())
    with vz.plain_scan():
        inputs, density = posterior_graph(specification_of(build()).family)
    names = {type(node.op).__name__ for node in pytensor.graph.traversal.toposort([density])}
    assert "Scan" in names
    assert "Recursion" not in names
    space = compiled.family.space
    point = space.unconstrain(space.start) + np.random.default_rng(0).normal(0, 0.2, space.size)
    kernel = posterior_gradient(compiled.family)
    assert type(kernel).__name__ == "Kernel"
    value, gradient = kernel(point, *compiled.inputs)
    scan = interpreted(inputs, [density, pytensor.grad(density, inputs[0])])
    scan_value, scan_gradient = scan(point, *compiled.inputs)
    np.testing.assert_allclose(value, scan_value, rtol=1e-11)
    np.testing.assert_allclose(gradient, scan_gradient, rtol=1e-8, atol=1e-9)
    differences = finite_differences(lambda x: kernel(x, *compiled.inputs)[0], point)
    np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-6)


def assert_same_posterior(first, second):
    """Compare means and standard deviations of (chain, draw) arrays within Monte Carlo error."""
    for method, statistic in [("mean", np.mean), ("sd", np.std)]:
        error = np.hypot(*(az.mcse(np.asarray(x), method=method) for x in (first, second)))
        distance = abs(statistic(np.asarray(first)) - statistic(np.asarray(second))) / error
        assert distance < 4


def at(model, params, draws=1):
    """Return a result whose every draw is `params`."""
    specification = specification_of(model)
    values = {name: np.broadcast_to(x, (1, draws, *np.shape(x))) for name, x in params.items()}
    posterior = specification.label_parameters(values, ("chain", "draw"))
    idata = xr.DataTree.from_dict({"posterior": posterior})
    record(idata, model)
    return idata


def assert_same_moments(chain, independent):
    """Geweke's (2004) test: a chain's first two moments against those of independent draws."""
    for column, reference in zip(np.asarray(chain).T, np.asarray(independent).T, strict=True):
        for power in (1, 2):
            ours, theirs = ((x - reference.mean()) ** power for x in (column, reference))
            error = np.hypot(az.mcse(ours[None]), theirs.std() / np.sqrt(len(theirs)))
            assert abs(ours.mean() - theirs.mean()) <= 4 * error


def unrecovered(draws, truth, reach):
    """Name the parameters whose true value is over `reach` standard deviations from the mean."""
    return [
        name
        for name, value in truth.items()
        if (abs(draws[name].mean(0) - value) > reach * draws[name].std(0)).any()
    ]


def prior_draws(idata, count=1000):
    specification, rng = fit_of(idata).specification, np.random.default_rng(0)
    rows = [
        draw_prior(specification.family.space, specification.statistics, rng) for _ in range(count)
    ]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def assert_recovered(idata, truth, reach=3.5, weak=(), given=None):
    """Every true value lies near its posterior mean, and the data have narrowed the prior.

    Parameters named `weak` need not have narrowed. The same check must reject draws from the prior.
    """
    prior = prior_draws(idata)

    def faults(draws):
        spreads = {k: (draws[k].std(0), prior[k].std(0)) for k in truth if k not in weak}
        wide = [k for k, (ours, theirs) in spreads.items() if (ours > 0.7 * theirs).any()]
        return unrecovered(draws, truth, reach) + wide

    draws = fit_of(idata).given(given).draws
    assert not faults(draws), (faults(draws), {k: draws[k].std(0) / prior[k].std(0) for k in truth})
    assert faults(prior)


def new_process(code, before="", **environment):
    """Start Python on some code that has `vz` and `np`, in a process group of its own."""
    source = (
        textwrap.dedent(before)
        + "import numpy as np\nimport volzoo as vz\n"
        + textwrap.dedent(code)
    )
    return subprocess.Popen(
        [sys.executable, "-u", "-c", source],
        env=os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def in_a_new_process(code, **environment):
    process = new_process(code, **environment)
    stdout, stderr = process.communicate()
    assert process.returncode == 0, stderr
    return subprocess.CompletedProcess([], 0, stdout, stderr)


def assert_near(idata, truth, spread):
    for name, value in truth.items():
        draws = idata.posterior[name]
        mean, sd = draws.mean(["chain", "draw"]), draws.std(["chain", "draw"])
        assert (abs(mean - value) < 3.5 * sd).all(), name
        assert (sd < spread).all(), name
