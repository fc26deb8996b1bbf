# What the report calls this design's estimators, diagnostics and checks.
main_figure: [paths]

estimators:
  synthetic_did: weights the controls and the earlier periods, and allows a constant gap
  synthetic_control: weights the controls to match the treated path itself, with no constant gap
  did: the plain difference in differences, which is biased unless the trends are parallel

diagnostics:
  inference: [Source of the intervals, ""]
  placebos: [Placebos, each puts controls in the treated units' place]
  unit_weights: [The controls' weights, Those of the headline.]
  synthetic_control_weights: [The synthetic control's weights, Controls without weight are not listed.]
  effective_controls: [Effective controls, what the weighted controls are worth in equal ones]
  controls_left_out: [Controls left out, they lack some period]
  extra_rows_averaged: [Extra rows averaged, those beyond one for each unit and period]
  covariate_slopes: [The covariates' slopes, "Within units and periods, where there is no treatment."]
  highest_level: [The highest level that the placebos support, ""]
  by_period: [Effects by period, The average over the units treated by then. Each interval holds on its own.]
  by_cohort: [Effects by cohort, Each cohort's average over its treated periods.]
  total: [Total effect, The sum over all treated units and periods.]
  lift: [Lift, "The effect over the outcome without it, so 0.05 is 5%."]
  fit_before: [Fit before the start, "The gap's standard deviation, and its ratio to what chance leaves."]
  false_start: [A false earlier start, "The effect found before the real start, which should be near zero."]
  false_start_p_value: [Test of the false start, A small p-value means that the paths were already parting.]
  without_heavy_donors: [Without each heavy control, The weights are fitted anew.]

textbook:
  rows:
    did: the plain difference in differences
    synthetic_control: the synthetic control
  also: [synthetic_control]
  steps:
    - by: {theirs=did: weighting the controls and the earlier periods that match best in place of all equally}

checks:
  unclear_start: Start of treatment
  few_placebos: Number of placebos
  controls_left_out: Controls with gaps
  idle_covariates: Covariates that adjust nothing
  poor_fit: Fit before the start
  false_start: A false earlier start
  heavy_donor: Leaving out heavy controls
  outside_donors: The controls' range
