# Twelve variants of one study: three subgroups, and four ways to tune the estimator.
name: sweep_demo
data: {simulator: rd_global.linear, rows: 6000}
design: rd_global
outcome: y
score: score
cutoff: 0
covariates: [x1, x2, x3]
bootstrap: 0
diagnostics: false
sweep:
  subgroups: [{}, {x3: {below: 0}}, {x3: {at_least: 0}}]
  knots: [4, 8]
  variance: [constant, local]
