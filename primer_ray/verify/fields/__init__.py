"""Whole fields: downscaled ensembles scored cell by cell against a fine grid, such as radar.

In the order of the work:

    study        which ensembles have such a reference, and the bounded sample of scenes that is scored
    downscaling  the baselines: interpolation and RainFARM
    statistics   the scores, as sums that add up over scenes
    comparison   all methods on the same cells, and their part of `scores.json`
    summary      its sentences and its table
    figures      members beside the reference, spectra, and the fractions skill score
"""
