# An event study: many periods, and cohorts that start their treatment at different times.
# The sample data is simulated, with a true average effect of 1.567.
name: event_study_example  # names the MLflow experiment and the Prefect deployment
data: data.csv             # relative to this file
design: event_study

outcome: y
period: year               # numbers, dates or quarters
first_treated: start       # the first treated period; 0 or empty for never
unit: id                   # links a panel's rows; leave it out for repeated surveys
covariates: [x1, x2]

# treatment: treated       # instead of first_treated: 0 before the start, and 1 from then on
# comparison: not_yet_treated   # or: never_treated
# anticipation: 0          # periods before the start in which the treatment may already act
# base_period: last        # or: all, the mean of every earlier period
# event_times: [0, 3]      # the headline averages only these
# same_cohorts: 2          # show event times only for the cohorts that are seen this long
# cluster: state           # rows that share a value are not independent
# weights: sampling_weight
# nuisance: parametric     # or, cross-fitted: linear, lasso, forest, boosting
# level: 0.95
# bootstrap: 500           # draws; 0 turns it off
