# The study of the PRIMER paper: hourly rain over East Asia.
#
# NOT RUN. Its gauge analysis is under licence from the China Meteorological Administration, and training needs
# GPUs. A test checks only that this file loads. Paths and variable names are placeholders: set them to match
# your files, and check each source with `primer inspect`.
output: run
domain: {lat: [20, 45], lon: [100, 125], resolution: 0.1}
interval: 1h

sources:
  era5: {path: "inputs/era5/*.nc"}
  imerg: {path: "inputs/imerg/*.HDF5"}
  gauges:  # a gridded analysis, 2015 to 2017, read only in cells that hold gauges
    path: "inputs/gauge_analysis/*.nc"
    variable: precipitation
    count: gauge_count
    min_gauges: {train: 1, test: 4}
  hres: {path: "inputs/hres/2016091400*.grib"}  # the forecast of Typhoon Meranti

# The paper trains on all of 2000 to 2020 but 2016. Tuning needs a period with gauges, so it gets one wet month.
periods:
  train: [[2000-06-01, 2015-12-31], [2017-01-01, 2017-07-31], [2017-09-01, 2020-12-31]]
  validate: [2017-08-01, 2017-08-31]
  test: [2016-01-01, 2016-12-31]

model: {preset: paper}
train:
  stage2: {weights: {era5: 0.1, imerg: 0.4, gauges: 0.5}}

ensembles:
  era5_corrected: &paper
    background: era5
    method: sdedit
    tau: 0.6
    sampler: paper  # 1000 steps; leave it out for the fast sampler
    members: 50
    # The paper's 150 hours, taken as interval starts in UTC. {peak: 100, mean: 50} applies its rule to your gauges.
    events: [
      "2016-01-28T03:00", "2016-01-28T13:00", "2016-01-28T15:00", "2016-01-28T16:00", "2016-01-28T17:00",
      "2016-01-31T12:00", "2016-04-03T16:00", "2016-04-20T00:00", "2016-05-06T07:00", "2016-05-09T21:00",
      "2016-05-09T22:00", "2016-05-09T23:00", "2016-05-14T23:00", "2016-05-20T02:00", "2016-05-20T05:00",
      "2016-05-20T23:00", "2016-05-21T00:00", "2016-05-21T03:00", "2016-05-21T04:00", "2016-05-22T11:00",
      "2016-05-22T17:00", "2016-05-22T18:00", "2016-05-22T19:00", "2016-05-22T20:00", "2016-06-01T19:00",
      "2016-06-01T20:00", "2016-06-04T14:00", "2016-06-06T11:00", "2016-06-06T12:00", "2016-06-11T04:00",
      "2016-06-11T07:00", "2016-06-11T08:00", "2016-06-11T09:00", "2016-06-11T11:00", "2016-06-12T14:00",
      "2016-06-13T22:00", "2016-06-13T23:00", "2016-06-15T01:00", "2016-06-18T20:00", "2016-06-19T01:00",
      "2016-06-19T02:00", "2016-06-19T03:00", "2016-06-19T13:00", "2016-06-20T05:00", "2016-06-22T00:00",
      "2016-06-22T01:00", "2016-06-23T02:00", "2016-06-23T04:00", "2016-06-23T10:00", "2016-06-23T12:00",
      "2016-06-23T13:00", "2016-06-24T19:00", "2016-06-27T18:00", "2016-06-28T02:00", "2016-07-01T01:00",
      "2016-07-01T02:00", "2016-07-03T17:00", "2016-07-03T23:00", "2016-07-04T00:00", "2016-07-04T05:00",
      "2016-07-05T19:00", "2016-07-05T21:00", "2016-07-05T22:00", "2016-07-07T16:00", "2016-07-08T19:00",
      "2016-07-08T20:00", "2016-07-08T21:00", "2016-07-08T22:00", "2016-07-08T23:00", "2016-07-09T19:00",
      "2016-07-11T06:00", "2016-07-11T07:00", "2016-07-11T08:00", "2016-07-13T12:00", "2016-07-14T05:00",
      "2016-07-14T06:00", "2016-07-14T07:00", "2016-07-14T08:00", "2016-07-14T09:00", "2016-07-14T10:00",
      "2016-07-15T21:00", "2016-07-17T02:00", "2016-07-17T04:00", "2016-07-17T09:00", "2016-07-18T13:00",
      "2016-07-18T14:00", "2016-07-19T00:00", "2016-07-19T01:00", "2016-07-19T04:00", "2016-07-19T07:00",
      "2016-07-19T08:00", "2016-07-19T09:00", "2016-07-19T10:00", "2016-07-19T12:00", "2016-07-19T13:00",
      "2016-07-19T14:00", "2016-07-19T15:00", "2016-07-21T21:00", "2016-07-21T22:00", "2016-07-24T21:00",
      "2016-07-25T07:00", "2016-07-26T11:00", "2016-07-26T12:00", "2016-07-26T16:00", "2016-08-02T00:00",
      "2016-08-02T14:00", "2016-08-02T16:00", "2016-08-03T07:00", "2016-08-05T09:00", "2016-08-09T23:00",
      "2016-08-10T08:00", "2016-08-10T19:00", "2016-08-10T20:00", "2016-08-10T21:00", "2016-08-18T21:00",
      "2016-08-25T06:00", "2016-08-25T16:00", "2016-08-25T17:00", "2016-08-27T14:00", "2016-08-27T15:00",
      "2016-09-09T16:00", "2016-09-11T12:00", "2016-09-12T12:00", "2016-09-14T20:00", "2016-09-16T00:00",
      "2016-09-28T08:00", "2016-10-06T22:00", "2016-10-20T15:00", "2016-10-20T18:00", "2016-10-20T19:00",
      "2016-10-20T20:00", "2016-10-20T21:00", "2016-10-20T22:00", "2016-10-20T23:00", "2016-10-21T00:00",
      "2016-10-21T01:00", "2016-10-21T02:00", "2016-10-21T03:00", "2016-10-21T16:00", "2016-10-21T17:00",
      "2016-10-21T18:00", "2016-10-21T19:00", "2016-10-21T20:00", "2016-10-21T21:00", "2016-10-21T22:00",
      "2016-11-07T19:00", "2016-11-07T20:00", "2016-11-08T23:00", "2016-11-22T20:00", "2016-11-23T05:00",
    ]
  imerg_corrected: {<<: *paper, background: imerg}

  # Under the priors of stage 1, which have seen no gauge.
  era5_baseline: {<<: *paper, prior: era5}
  imerg_baseline: {<<: *paper, background: imerg, prior: imerg}

  # The Meiyu case, with gauges inpainted.
  era5_meiyu: {<<: *paper, gauges: gauges, events: ["2016-07-02T05:00"]}
  imerg_meiyu: {<<: *paper, background: imerg, gauges: gauges, events: ["2016-07-02T05:00"]}

  meranti: {<<: *paper, background: hres, members: 100, events: all}

  climate_era5: {prior: era5, members: 1000}
  climate_imerg: {prior: imerg, members: 1000}
  climate_gauges: {prior: gauges, members: 1000}

  # Not in the paper: this package's default method, on the same hours.
  fused: {<<: *paper, background: imerg, gauges: gauges, method: auto, tau: null, sampler: fast}
