# What the report calls each estimator and diagnostic, for a reader who wasn't there.
# A diagnostic has a title and a note. One that isn't listed is shown under its own key.
# These are common to all designs. Each design's folder has a glossary of its own, which may
# name another folder's under `extends`.
estimators:
  bootstrap: the headline estimate, with an interval from resampling
  sequential: the headline estimate, with an interval that holds however often the study is run

diagnostics:
  bootstrap_draws: [Bootstrap draws used, ""]
  bootstrap_failed: [Bootstrap draws that failed, ""]
  split_estimates: [Estimate in each random split, ""]
  split_spread: [Their standard deviation, should be well below the standard error]
  propensity_log_loss: [Propensity log loss, out of sample; lower is better]
  outcome_mse: [Outcome mean squared error, out of sample; lower is better]
  degrees_of_freedom: [Degrees of freedom, those of the small-sample correction]
  effective_clusters: [Effective clusters, "what the thinnest arm or cell is worth in equal clusters, or rows"]
  nuisances: [The nuisances, "Each model's loss out of fold: a mean squared error, or for a probability a log loss."]
  learning: [Other fits of the models, "How far each moves the estimate, also in standard errors, and the limit for that."]
  robustness_value: [Robustness value, the share of both the treatment and the outcome that a missed confounder must explain to bring the estimate to zero]
  robustness_value_interval: [Robustness value of the interval, the same share to bring the interval to zero]
  sensitivity_verdict: ["What if a confounder was missed?", ""]
  sensitivity_bounds: [Bounds under a missed confounder, "Where the effect could lie if a confounder of this strength was missed, without and with the sampling error."]
  strongest_covariate: [The strongest measured covariate, "Its shares, and where the effect could lie if a confounder as strong was missed."]
  subgroups: [The effect at each level, Adjusted p-values use Holm's method across the levels.]
  subgroup_p_value: [Equal effects at all levels?, a p-value; a small one says no]
  subgroups_left_out: [Levels with no estimate, ""]
  rows_in_no_subgroup: [Rows with no level, they count in the headline only]

checks:
  few_clusters: Number of clusters
  forgotten_cluster: Level of assignment
  gaps_follow_treatment: Gaps in the covariates
  few_events: Number of events
  single_cluster: A lone cluster
  poor_overlap: Overlap
  poor_calibration: Calibration of the propensity
  outcome_calibration: Calibration of the outcome model
  little_variation: Variation left to use
  influential_rows: Rows that carry the estimate
  still_learning: What the models have learned
  unstable_splits: Random splits
  bootstrap_failures: Bootstrap resamples
  few_draws: Bootstrap draws
  many_rows_dropped: Incomplete rows
  covariates_dropped: Redundant covariates
  ambiguous_missing: Codes for missing values
  summary_rows: Totals and other summary rows
  similar_values: Spelling of categories
  row_numbers: Row numbers among the covariates
  leading_zeros: Numbers with leading zeros
  number_flags: Flags after numbers
  rounded_identifiers: Rounded identifiers
  rolling_window: A rolling window
  percent_bound: Bounds on percentages
  subgroups_left_out: Subgroup sizes
  confounded_by_subgroup: The headline among its subgroups
  subgroup_doubts: Subgroups' own checks
  variant_failed: A failed variant
  other_checks: The other checks
