name: stored
data: {simulator: rd_global.linear, rows: 600, seed: 1}
design: rd_global
outcome: y
score: score
cutoff: 0
covariates: ["x*"]
where: {x1: {at_least: -3}}
repeats: 1
bootstrap: 40
diagnostics: false
schedule: {interval: 6h, timezone: Europe/Paris}
alert: {change: 0.5}
