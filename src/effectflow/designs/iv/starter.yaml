# The effect of a treatment that an instrument moves. The sample data is simulated, with a true effect of 2.
name: iv_example               # names the MLflow experiment and the Prefect deployment
data: data.csv                 # relative to this file
design: iv

outcome: y
treatment: d                   # two values, or an amount
instruments: [z]               # moves d, and reaches y in no other way: numbers or categories
covariates: [x1, x2, x3]       # fixed before the instrument; all that affects both z and y

# categorical: [judge]         # an instrument or a covariate whose numbers are only codes
# fixed_effects: [court]       # each level gets an intercept; any number of levels
# nuisance: auto               # or: parametric (2SLS), linear, lasso, forest, boosting
# cluster: site                # rows that share a value are not independent; or [site, year]
# by: region                   # the effect at each level of a column
# weights: sampling_weight
# level: 0.95
# bootstrap: 500               # draws; 0 turns it off
