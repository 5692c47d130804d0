"""Exact answers for short series, from every path of regimes."""

from itertools import product

import numpy as np
from scipy import special, stats


class Enumeration:
    """`terms(path)` gives log p(yₜ | past, path) for each period."""

    def __init__(self, transition, length, terms):
        transition = np.array(transition)
        self.size = len(transition)
        self.paths = np.array(list(product(range(self.size), repeat=length)))
        stationary = np.linalg.matrix_power(transition, 5000)[0]
        steps = transition[self.paths[:, :-1], self.paths[:, 1:]]
        self.log_prior = np.log(stationary[self.paths[:, 0]] * steps.prod(axis=1))
        self.terms = np.array([terms(path) for path in self.paths])
        # Column t holds each path's log weight after t observations.
        self.weights = self.log_prior[:, None] + np.pad(self.terms.cumsum(axis=1), [(0, 0), (1, 0)])
        self.loglik = np.diff(special.logsumexp(self.weights, axis=0))
        self.posterior = special.softmax(self.weights[:, -1])

    def probabilities(self, kind):
        shares = special.softmax(self.weights, axis=0)
        weights = {
            "predicted": shares[:, :-1],
            "filtered": shares[:, 1:],
            "smoothed": shares[:, -1:],
        }[kind]
        return (weights[..., None] * (self.paths[..., None] == np.arange(self.size))).sum(axis=0)

    def chi_square(self, sampled):
        """Return the p-value of the sampled paths' frequencies, rare paths pooled."""
        codes = sampled.astype(int) @ self.size ** np.arange(sampled.shape[1])[::-1]
        counts, expected = (
            np.bincount(codes, minlength=len(self.paths)),
            self.posterior * len(codes),
        )
        common = expected >= 10
        pooled = [np.append(x[common], x[~common].sum()) for x in (counts, expected)]
        return stats.chisquare(*pooled).pvalue
