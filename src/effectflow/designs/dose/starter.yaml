# The effect of one more unit of a dose. The sample data is simulated, with a true effect of -2.
name: dose_example             # names the MLflow experiment and the Prefect deployment
data: data.csv                 # relative to this file
design: dose

outcome: y
treatment: d                   # an amount, such as a price, a tax rate or years of school
covariates: [x1, x2, x3]       # fixed before the dose; all that affects both d and y

# fixed_effects: [shop, week]  # each level gets an intercept; any number of levels
# nuisance: auto               # or: parametric (least squares), linear, lasso, forest, boosting
# cluster: shop                # rows that share a value are not independent; or [shop, week]
# by: region                   # the effect at each level of a column
# weights: sampling_weight
# level: 0.95
# bootstrap: 500               # draws; 0 turns it off
