# The Taiwan study, with every model and training setting at its default. make_input.py writes inputs/.
output: run
domain: {lat: [22.0, 25.3], lon: [120.0, 121.9], resolution: 0.1}
interval: 1d

sources:
  early: {path: inputs/imerg_early.nc}
  final: {path: inputs/imerg_final.nc}
  gauges: {path: inputs/gauges.csv, stations: inputs/stations.csv}

periods:
  train: [2015-01-01, 2017-12-31]
  validate: [2018-01-01, 2018-12-31]
  test: [2019-01-01, 2019-12-31]

ensembles:
  fused: {background: early, gauges: gauges, members: 50}
  corrected: {background: early, members: 50}
  both: {background: [early, final], members: 50}

  # The paper's sampling: without gauges, with them, and under the prior from before they were trained on.
  paper: {background: early, method: sdedit, members: 50}
  paper_inpaint: {background: early, gauges: gauges, method: sdedit, members: 50}
  paper_baseline: {background: early, method: sdedit, prior: early, members: 50}

  # Draws from each prior, to compare with the climate of its source.
  climate_early: {prior: early, members: 2000}
  climate_final: {prior: final, members: 2000}
  climate_gauges: {prior: gauges, members: 2000}
