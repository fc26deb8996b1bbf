# What the report calls this design's estimators and diagnostics.
estimators:
  partially_linear: the slope of the outcome on the dose, after models of both took out the covariates
  ols: least squares, with the covariates entering linearly

main_figure: [curve]

textbook:
  rows: {ols: least squares (OLS)}
  steps:
    - by: {nuisances: taking out the covariates by cross-fitted models in place of one linear fit}

checks:
  concentrated_dose: Rows that carry the slope
  curved_response: A straight line
  staggered_starts: Staggered starts

diagnostics:
  curve: [Dose-response curve, "How the mean outcome would differ from what it is, if every row had this dose. The band holds at all doses together."]
  straight_line_p_value: [Would a straight line do?, a p-value; a small one says no]
  variation_left: [Variation left in the dose, the share of its variance that the covariates and fixed effects don't explain]
