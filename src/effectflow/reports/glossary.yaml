# What the report calls each estimator and diagnostic, for a reader who wasn't there.
# A diagnostic has a title and a note. One that isn't listed is shown under its own key.
# A key that starts with a design's name applies to that design alone.
estimators:
  bootstrap: the headline estimate, with an interval from resampling
  rd_global: the root-n estimate, from all rows
  rd_local: a fit near the cutoff, which assumes less and is noisier
  honest: a fit near the cutoff, with an interval that allows for its worst bias
  robust_bias_corrected: a fit near the cutoff, less its estimated bias
  conventional: that fit without the correction; its interval covers too rarely
  augmented: propensity weights and outcome models together
  residual: the outcome regressed on the part of the treatment that the covariates don't predict
  weighted: propensity weights alone
  augmented_logit: the augmented estimate with a plain logit for the propensity
  regression_adjusted: outcome models alone
  raw_difference: the difference in means, with no adjustment
  doubly_robust: allows each group's composition to change between the periods
  stationary: assumes that the composition is fixed
  twfe: a two-way fixed effects regression, which also assumes one trend and one effect for all

diagnostics:
  bootstrap_draws: [Bootstrap draws used, ""]
  bootstrap_failed: [Bootstrap draws that failed, ""]
  split_estimates: [Estimate in each random split, ""]
  split_spread: [Their standard deviation, should be well below the standard error]
  propensity_log_loss: [Propensity log loss, out of sample; lower is better]
  outcome_mse: [Outcome mean squared error, out of sample; lower is better]

  score_r_squared: [Score model R², the share of the score that the covariates predict]
  score_f_statistic: [Score model F, under 10 is weak]
  knots: [Knot intervals in the spline, ""]
  local_difference_p_value: [Agreement with the local estimate, a p-value; a small one casts doubt on the assumptions]
  local_estimate: [The local estimate's tuning, ""]
  knots_sensitivity: [Other numbers of knots, The estimate should move by less than its error.]
  trim_sensitivity: [Other amounts of trimming, The estimate should move by less than its error.]

  bandwidth: [Bandwidth, how far from the cutoff rows are used]
  pilot_bandwidth: [Pilot bandwidth, the one used to select covariates]
  bias_bandwidth: [Bandwidth of the bias correction, ""]
  curvature: [Curvature bound, "assumed, since the data can't confirm it"]
  curvature_source: [Source of that bound, ""]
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
  leverage: [Leverage, the largest share of the variance in one row; should be under 0.1]
  first_stage: [First stage, the change in the treatment at the cutoff]
  first_stage_f_statistic: [First stage F, under 10 is weak]
  interval_shortening: [Gain from covariates, the share of the interval's length that they remove]
  without_covariates: [Without covariates, "Covariates should shorten the interval, and move the estimate little."]
  density_test: [Density at the cutoff, A small p-value suggests that people placed their score on one side.]
  balance: [Covariate balance, Each covariate's change at the cutoff. A small adjusted p-value means that the two sides differ before treatment.]
  curvature_sensitivity: [Other curvature bounds, Trust a conclusion that holds at larger bounds too.]
  bandwidth_sensitivity: [Other bandwidths, An estimate that drifts as the window widens is biased.]
  placebo_cutoffs: [Placebo cutoffs, "No treatment starts at these scores, so no adjusted p-value should be small."]
  doughnut: [Without the rows nearest the cutoff, A small difference p-value means that those rows drive the estimate.]

  clip_bounds: [Bounds on the propensity, ""]
  rows_clipped: [Rows moved to a bound, ""]
  unmatched_share: [Share without counterparts, those with almost no chance of the other arm]
  separated: [Arms separated, whether the covariates decide some rows' arm]
  converged: [Propensity fit converged, ""]
  degree: [Degree of the link, 1 is a plain logit]
  logit_link_statistic: [Test of a plain logit, the statistic]
  logit_link_p_value: [Would a plain logit do?, a p-value; a small one says no]
  constant_log_loss: [Log loss without covariates, ""]
  logit_log_loss: [Log loss of a plain logit, ""]
  link_draws: [Draws for the link's band, ""]
  ate.overlap: [Overlap, Each arm's propensities. The ranges should be alike; a large weight lets one row count for many.]
  ate.balance: [Covariate balance, "Before and After are differences in standard deviations, before and after weighting. After should be within 0.1."]
  effective_sample_size: [Effective sample size, How many unweighted rows each weighted arm is worth.]
  largest_imbalance: [Largest imbalance, "In standard deviations, before and after weighting."]
  degree_errors: [Choice of the degree, The degree with the least error is used.]
  index_coefficients: [The propensity's index, Coefficients on the standardised covariates.]

  hausman_verdict: [Did the composition change?, ""]
  hausman_statistic: [Hausman statistic, compares the headline with the stationary estimate]
  nuisance: [First stage, ""]
  cell_sizes: [Rows in each cell, ""]
  cell_means: [Mean outcome in each cell, ""]
  did.overlap: [Overlap, How well each cell can stand in for the treated group in the after period. Few effective rows or large weights make the estimate fragile.]
  bandwidths: [Bandwidths, "For continuous, categorical and ordered covariates, in that order."]
  thin_neighbourhoods: [Thin neighbourhoods, Rows whose local fit had too few neighbours and was stabilised.]
  covariate_shift: [Shift in each covariate, "The change in its mean from before to after, in standard deviations."]
  parts: [Panel and cross-section parts, The headline averages their effects by their shares.]
