# What the report calls the diagnostics of both discontinuity designs.
diagnostics:
  textbook: [The textbook's estimates, "Without covariates. rdrobust's row is what it prints: the conventional estimate, with the robust error and interval. local_linear is the plain fit at our local bandwidth, which ignores its bias."]
  textbook_bandwidth: [The textbook's bandwidth, ""]
  density_test: [Density at the cutoff, A small p-value suggests that people placed their score on one side.]
  balance: [Covariate balance, Each covariate's change at the cutoff. A small adjusted p-value means that the two sides differ before treatment.]
  placebo_cutoffs: [Placebo cutoffs, "No treatment starts at these scores, so no adjusted p-value should be small."]
  serial_correlation: [Serial correlation, "Between the errors at neighbouring dates, with its test and the lags of the autoregression."]

checks:
  density_jump: Density at the cutoff
  covariate_jump: Covariate balance
  placebo_effect: Placebo cutoffs
  serial_correlation: Serial correlation
