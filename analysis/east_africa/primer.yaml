# Forecasts and gauges alone, with every setting at its default. README.md describes the files in inputs/.
output: run

sources:
  ecmwf_hres: {path: inputs/ecmwf_hres.nc, train: true}
  ecmwf_ens: {path: inputs/ecmwf_ens.nc, train: true}
  gauges: {path: inputs/gauges.csv, stations: inputs/stations.csv, stamp: start}

periods:
  train: [["2010-09-01T12:00", "2010-11-14T12:00"], ["2010-12-15T12:00", "2011-03-14T12:00"]]
  validate: [["2010-11-15T12:00", "2010-12-14T12:00"], ["2011-03-15T12:00", "2011-03-31T12:00"]]
  test: ["2011-04-01T12:00", "2011-05-26T12:00"]

ensembles:
  ecmwf_hres: {background: ecmwf_hres}
  ecmwf_ens: {background: ecmwf_ens}
