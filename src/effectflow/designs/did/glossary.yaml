# What the report calls this design's estimators and diagnostics.
estimators:
  doubly_robust: allows each group's composition to change between the periods
  stationary: assumes that the composition is fixed
  twfe: a two-way fixed effects regression, which also assumes one trend and one effect for all

diagnostics:
  hausman_verdict: [Did the composition change?, ""]
  hausman_statistic: [Hausman statistic, compares the headline with the stationary estimate]
  nuisance: [First stage, ""]
  cell_sizes: [Rows in each cell, ""]
  cell_means: [Mean outcome in each cell, ""]
  overlap: [Overlap, How well each cell can stand in for the treated group in the after period. Few effective rows or large weights make the estimate fragile.]
  bandwidths: [Bandwidths, "For continuous, categorical and ordered covariates, in that order."]
  thin_neighbourhoods: [Thin neighbourhoods, Rows whose local fit had too few neighbours and was stabilised.]
  covariate_shift: [Shift in each covariate, "The change in its mean from before to after, in standard deviations."]
  parts: [Panel and cross-section parts, The headline averages their effects by their shares of the treated rows in the after period.]
  fixed_effects: [Fixed effects, "The categories that were absorbed. One that lies across the groups has a trend for each level; any other is differenced out."]
  hausman_p_value: [Hausman p-value, ""]
  hausman_bootstrap_p_value: [Hausman p-value by the bootstrap, ""]
  propensity_log_loss: [Log loss of the cell probabilities, "out of sample, unless the first stage is parametric"]
  outcome_mse: [Mean squared error of the outcome means, "out of sample, unless the first stage is parametric"]
  propensity_members: [Models for the cell probabilities, "Each model's weight in the stack, and its out-of-fold loss."]
  outcome_members: [Models for the outcome, "Each model's weight in the stack, and its out-of-fold loss."]

textbook:
  rows: {twfe: two-way fixed effects (TWFE)}
  steps:
    - to: stationary
      by:
        covariate: letting the trend and the effect vary with the covariates
        fixed_effect -covariate: comparing within the levels of the fixed effects
        unit -panel_not_used: pairing each unit's rows where it has both periods
    - by: {row=stationary: allowing the groups' composition to change}

checks:
  changing_covariates: Covariates that change
  thin_cell: Rows in each cell
  few_clusters_in_cell: Clusters in each cell
  poor_overlap: Overlap
  extreme_weights: Balancing weights
  thin_neighbourhoods: Local neighbourhoods
  plugin_bandwidth: Bandwidth rule
  poor_calibration: Calibration of the probabilities
  panel_not_used: Use of the panel
  unpaired_rows_dropped: Rows without a pair
  composition_within_units: Composition within units

main_figure: [cells]
