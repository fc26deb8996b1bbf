# An average treatment effect. The sample data is simulated, with a true effect of 1.
name: ate_example              # names the MLflow experiment and the Prefect deployment
data: data.csv                 # relative to this file
design: ate

outcome: y
treatment: d                   # a column with two values
covariates: [x1, x2, x3, x4]   # fixed before treatment; all that affects both d and y
estimand: ate                  # or: att (the treated), overlap (those who could be in either arm)

# treated_level: enrolled      # the value that means treated, if the column isn't 0 and 1
# propensity: auto             # stacked models; or: single_index, logit, lasso, forest, boosting
# learner: auto                # the outcome models; or: linear, lasso, forest, boosting
# known_propensity: 0.5        # in an experiment, the chance of treatment, or its column
# control_level: none          # the control, if there are several arms
# denominator: sessions        # compare a ratio; or quantile: 0.95
# targeting: true              # model each row's effect
# by: region                   # the effect at each level of a column
# cluster: site                # rows that share a value are not independent
# weights: sampling_weight
# repeats: 5                   # random splits, of which the median is reported
# level: 0.95
# bootstrap: 500               # draws; 0 turns it off
