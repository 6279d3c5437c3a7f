"""The default method: marginal distributions from a neural process, joined by a Gaussian copula and a flow."""
