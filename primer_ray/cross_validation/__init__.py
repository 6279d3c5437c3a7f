"""Cross-validation over stations: each is scored once, by a model and baselines that never saw it.

Stone (1974), Cross-validatory choice and assessment of statistical predictions, J. R. Stat. Soc. B 36.

In the order of the work:

    roles       which fold withholds each station, and what the others do in it
    folds       a fold's own output folder: its gauges, checked anew, beside the grids that all folds share
    plan        which ensembles are drawn, for which events
    running     the folds' models and baselines, as tasks
    baselines   their members, kept by each fold
    joining     `NAME.zarr`, and the study that the report is made from
    report      the way in: all of that, unless the report is up to date

    <output>/cross_validation/
        index.html, figures/, scores.json, stations.csv    as in report/
        NAME.zarr                                          each station's members, from its own fold
        folds/2-of-5/{prepared,model,ensembles,baselines}
"""

FOLDER = "cross_validation"
FOLDS = 5  # by default: each then trains on four fifths of the stations, as a run with the default holdout does
