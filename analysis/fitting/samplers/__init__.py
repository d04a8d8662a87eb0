"""The samplers of the posterior: Metropolis-Hastings after a global search, and sequential Monte Carlo ABC."""
