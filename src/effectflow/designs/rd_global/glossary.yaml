# What the report calls this design's estimators, checks and diagnostics.
extends: discontinuity

main_figure: [outcome, effect_curve, spline]
other_estimands: [average_on_treated]

estimators:
  rd_global: the root-n estimate, from all rows
  average_on_treated: the effect's curve, averaged over all treated rows
  rd_local: a fit near the cutoff, which assumes less and is noisier

untestable: Nothing but the treatment changes at the cutoff.

textbook:
  rows:
    rdrobust: rdrobust without covariates
    local_linear: a plain local linear fit
  steps:
    - by: {textbook: "using all rows under a model of the covariates, in place of the rows within {textbook_bandwidth} of the cutoff"}

checks:
  weak_score_model: Prediction of the score
  many_covariates: Rows for each term
  model_covariates: Shape of the covariates
  model_score_covariates: Columns only in the score's model
  model_effect: Shape of the effect
  model_score: The score's own role
  model_interactions: Same model for everyone
  local_disagrees: Agreement with the local estimate

diagnostics:
  score_r_squared: [Score model R², the share of the score that the covariates predict]
  score_f_statistic: [Score model F, under 10 is weak]
  knots: [Knot intervals in the spline, ""]
  candidates: [Terms on offer, to the outcome's equation]
  selected: [Terms in the outcome's equation, ""]
  score_selected: [Terms in the score's equation, ""]
  model_p_value: [The model as a whole, a p-value; under 0.05 the data reject it]
  model_test: [The model's assumptions, Each is tested with any others that fail set free. A p-value under 0.01 is a doubt.]
  effect_curve: [The effect at each score, Each interval holds for its own score. The band holds at all of them at once.]
  local_difference_p_value: [Agreement with the local estimate, a p-value; a small one casts doubt on the assumptions]
  local_estimate: [The local estimate's tuning, ""]
  knots_sensitivity: [Other numbers of knots, The estimate should move by less than its error.]
  trim_sensitivity: [Other amounts of trimming, The estimate should move by less than its error.]
