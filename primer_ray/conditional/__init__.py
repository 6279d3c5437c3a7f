"""The default method: a distribution for each site, joined into fields by a Gaussian copula and a diffusion flow.

In the order of the work:

    features, sites        what is known at a site, and the gauges' readings beside it
    neural_process         the network; a gauge's reading enters in `NeuralProcess.forward`
    kriging, neighbours    its two layers that carry readings from the gauges to other sites
    regression_kriging     a simple method that shares those layers, and `forest`, a second one on top of it
    marginals              the pool of the three, which is a `quantile_function`
    shrinkage              its move towards the background, on a short record
    copula, flow           the field of latent values that makes one member out of all the distributions
    points                 the same member at exact points, held to the readings at the gauges
"""
