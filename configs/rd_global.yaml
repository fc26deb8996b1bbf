# Root-n regression discontinuity on simulated data, with a true effect of 1.
name: rd_global_demo
data: {simulator: rd_global.linear, rows: 4000}
design: rd_global
outcome: y
score: score
cutoff: 0
covariates: [x1, x2, x3]
schedule: {cron: "0 6 * * 1", timezone: UTC}   # served by `effectflow up configs`
alert: {std_errors: 1}
