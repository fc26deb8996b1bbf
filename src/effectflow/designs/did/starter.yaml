# Difference-in-differences when the groups' composition changes between the periods.
# The sample data is simulated, with a true effect of 4.308.
name: did_example          # names the MLflow experiment and the Prefect deployment
data: data.csv             # relative to this file
design: did

outcome: y
group: d                   # 1 for the treated group, in both periods
period: post               # two values: 0 and 1, years, dates or labels
covariates: [x1, x2, x3, x4, x5, x6]
categorical: [x3, x4]      # numbers that stand for categories
ordered: [x5, x6]          # categories with an order

# treated_level: reform    # the treated value of group, unless it is 1 or true
# after: autumn            # the later value of period, where labels don't tell
# unit: person             # links rows seen in both periods
# cluster: site            # rows that share a value are not independent
# weights: sampling_weight
# nuisance: auto           # or: local_polynomial, linear, lasso, forest, boosting
# bandwidth: loocv         # or: rescaled, plugin, {propensity: [h, a, b], outcome: [h, a, b]}
# level: 0.95
# bootstrap: 500           # draws; 0 turns it off
