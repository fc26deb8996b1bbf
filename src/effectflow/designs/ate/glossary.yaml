# What the report calls this design's estimators and diagnostics.
estimators:
  augmented: propensity weights and outcome models together
  residual: the outcome regressed on the part of the treatment that the covariates don't predict
  weighted: propensity weights alone; beside a stack, the single index's
  augmented_logit: the augmented estimate with a plain logit for the propensity
  regression_adjusted: outcome models alone
  raw_difference: the difference in means, with no adjustment

main_figure: [balance, overlap]

textbook:
  rows:
    regression_adjusted: linear regression adjustment
    raw_difference: the raw difference
  also: [raw_difference]
  steps:
    - by:
        ours=residual: regressing on the treatment less its propensity
        ours=augmented theirs=regression_adjusted: adding propensity weights
        ours=augmented theirs=regression_adjusted covariate: fitting the outcome's models out of fold
        ours=augmented theirs=raw_difference known_propensity: weighting by the known chances
        ours=augmented theirs=raw_difference covariate: adjusting for the covariates
        ours=augmented theirs=raw_difference fixed_effect: adjusting for the fixed effects

checks:
  many_rows_clipped: Clipped propensities
  small_effective_sample: Effective sample size
  separation: Separation of the arms
  not_converged: Convergence of the propensity
  logit_rejected: The logit's link
  imbalance: Covariate balance
  constant_in_one_arm: Variation in each arm
  heavy_tails: Tails of the outcome
  propensity_mismatch: Sample ratio
  extreme_quantile: Rows beyond the quantile

diagnostics:
  arms: [Each arm against the control, "The bands hold for all the arms together, and so do the adjusted p-values."]
  targeting_verdict: ["Does the effect vary?", ""]
  targeting_p_value: [Do higher predictions go with higher effects?, a one-sided p-value; a small one says yes]
  targeting_groups: [The effect in each predicted group, "Four fifths of the rows, grouped by models that had not seen them."]
  targeting_gain: [The gain from treating the best share, The rise in the mean outcome of all rows.]
  targeting_covariates: [The covariates that matter, "Each one's share of the variation in the predicted effects. If the effect doesn't vary, this is noise."]
  targeting_members: [Members of the effect's stack, ""]
  lift: [Lift, The effect as a share of the control's level.]
  lift_unavailable: [Why there is no lift, ""]
  sample_ratio: [Sample ratio, "Each arm's rows, or its clusters if those were assigned, and what the stated chances imply."]
  sample_ratio_p_value: [Do the arms' sizes fit the stated chances?, a p-value; a small one says no]
  tied_at_quantile: [Share tied at the quantile, in the arm where it is largest]
  arm_means: [Adjusted means, "The mean outcome, or the ratio or quantile, if everyone were in each arm."]
  arm_intervals: [Intervals for the adjusted means, ""]
  risk_ratio: [Ratio of the means, The treated mean over the untreated mean; for a 0/1 outcome it is the risk ratio.]
  outcome_is_rate: [The outcome is 0 or 1, ""]
  risk_ratio_unavailable: [Why there is no ratio of the means, ""]
  propensity_members: [Members of the propensity's stack, Each model's weight and its out-of-fold log loss. The stack is their average.]
  outcome_members: [Members of the outcome's stacks, "Each model's weight in an arm, and its out-of-fold squared error or, for a 0/1 outcome, log loss."]
  balance_beyond_means: [Balance beyond the means, "The least balanced ranks, squares and products of the covariates' normal scores. After should be within Limit."]
  link_unavailable: [Why the link isn't shown, ""]
  link_coefficients: [Coefficients of the link, ""]
  propensity_log_loss: [Log loss of the propensity, out of fold]
  outcome_mse: [Mean squared error of the outcome models, out of fold]
  outcome_r_squared: [Share of the outcome explained, out of fold]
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
  overlap: [Overlap, Each arm's propensities. The ranges should be alike; a large weight lets one row count for many.]
  balance: [Covariate balance, "Before and After are differences in standard deviations, before and after weighting. After should be within Limit: 0.1, or what chance would leave if that is more."]
  effective_sample_size: [Effective sample size, How many unweighted rows each weighted arm is worth.]
  largest_imbalance: [Largest imbalance, "In standard deviations, before and after weighting. Each covariate's limit is in the balance table."]
  degree_errors: [Choice of the degree, A higher degree is used only if its error is clearly less.]
  index_coefficients: [The propensity's index, Coefficients on the standardised covariates.]
