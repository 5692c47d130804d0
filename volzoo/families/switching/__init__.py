"""Models whose regime follows a hidden Markov chain."""
