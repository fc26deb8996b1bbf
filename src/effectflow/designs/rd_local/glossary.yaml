# What the report calls this design's estimators and diagnostics.
extends: discontinuity
other_estimands: [reduced_form]
main_figure: [outcome, density]

estimators:
  honest: a fit near the cutoff, with an interval that allows for its worst bias
  robust_bias_corrected: a fit near the cutoff, less its estimated bias
  conventional: that fit without the correction; its interval covers too rarely
  anderson_rubin: every effect that a test can't reject; it holds however weak the first stage is
  delta_method: the ratio with a symmetric interval, which needs a strong first stage
  reduced_form: the outcome's own change at the cutoff, before it is divided by the first stage

textbook:
  rows:
    rdrobust: rdrobust without covariates
    local_linear: a plain local linear fit at our bandwidth
    conventional: rdrobust's conventional fit
  steps:
    - to: local_linear
      by: {theirs=rdrobust: "a bandwidth of {bandwidth} in place of {textbook_bandwidth}"}
    - by:
        selected textbook: adjusting for covariates
        absorbed -selected textbook: adjusting for fixed effects
        learner textbook: using the learner's predictions
        theirs=conventional: taking out the estimated bias
  interval:
    confidence_set: "inverting the Anderson-Rubin test"

checks:
  weak_first_stage: First stage
  heaps: Heaps in the score
  doughnut_shift: Rows nearest the cutoff
  shared_shocks: Shocks shared within days
  high_leverage: Weight of single rows
  few_clusters_in_window: Clusters near the cutoff
  fixed_effects: Fixed effects within clusters
  many_covariates: Covariates for the rows
  covariates_dropped_in_window: Covariates near the cutoff
  cv_selection: Selection rule

diagnostics:
  absorbed: [Absorbed categories, each entered as one term of level effects]
  bandwidth: [Bandwidth, how far from the cutoff rows are used]
  pilot_bandwidth: [Pilot bandwidth, the one used to select covariates]
  bias_bandwidth: [Bandwidth of the bias correction, ""]
  curvature: [Curvature bound, "assumed, since the data can't confirm it"]
  curvature_source: [Source of that bound, ""]
  rows_in_tails: [Rows in long tails, the rule of thumb leaves them out]
  curvature_with_tails: [Rule of thumb with those rows, they tend to flatten it]
  max_bias: [Worst bias under that bound, the interval allows for it]
  selected: [Covariates in the fit, ""]
  candidates: [Covariates offered, ""]
  residual_std_error: [Standard error from residuals, an alternative to the reported one]
  rows_untreated: [Untreated rows within the bandwidth, ""]
  rows_treated: [Treated rows within the bandwidth, ""]
  scores_untreated: [Distinct untreated scores there, ""]
  scores_treated: [Distinct treated scores there, ""]
  clusters_untreated: [Untreated clusters there, ""]
  clusters_treated: [Treated clusters there, ""]
  rows_in_doughnut: [Rows in the doughnut, left out of the fit]
  learner_gain: [Gain from the learner, the share of the remaining variance that its predictions remove]
  heaps: [Heaps within the bandwidth, Scores that unusually many rows share. A small p-value means that those rows differ from the rest.]
  shared_shocks: [Shocks shared within days, A variance ratio well above 1 means that a day's rows aren't independent.]
  confidence_set: [Anderson-Rubin set, "The effects that the data can't reject, a piece to a row. A missing end is unbounded."]
  first_stage_std_error: [Standard error of the first stage, ""]
  leverage: [Leverage, the largest share of the variance in one row; it should be small]
  first_stage: [First stage, the change in the treatment at the cutoff]
  first_stage_f_statistic: [First stage F, under 10 is weak]
  interval_shortening: [Gain from covariates, the share of the interval's length that they remove]
  without_covariates: [Without covariates, "Covariates should shorten the interval, and move the estimate little."]
  curvature_sensitivity: [Other curvature bounds, Trust a conclusion that holds at larger bounds too.]
  bandwidth_sensitivity: [Other bandwidths, An estimate that drifts as the window widens is biased.]
  doughnut: [Without the rows nearest the cutoff, A small difference p-value means that those rows drive the estimate.]
