# What the report calls this design's estimators, diagnostics and checks.
main_figure: [event_study]
other_estimands: [same_cohorts]

estimators:
  doubly_robust: the average of each cohort's effect in each treated period
  stationary: assumes that each cohort's composition is fixed
  same_cohorts: the average over the chosen event times, in the cohorts that are seen at all of them
  twfe: a two-way fixed effects regression, which is biased if the effect varies by cohort or over time

diagnostics:
  by_event_time: [Effects by time since treatment, Each is measured from the same base. The band holds all of them at once.]
  by_cohort: [Effects by cohort, Each cohort's average over its treated periods. The band holds all of them at once.]
  by_period: [Effects by period, The average over the cohorts treated by then. The band holds all of them at once.]
  by_cohort_and_period: [Effects by cohort and period, The comparisons that every average is made of.]
  pre_trend_p_value: [Joint test before treatment, A small p-value means that the trends already differed.]
  pre_trend_slope: [Slope before treatment, of the gap in trends in the outcome's units a period]
  pre_trend_slope_p_value: [Test of that slope, A small p-value means a steady drift.]
  event_time_covariance: [Covariance of the effects by event time, For other tools. Its diagonal has the squared standard errors.]
  sensitivity_verdict: [If the trends are not parallel, ""]
  breakdown: [Where the conclusion breaks, "The least violation at which the interval reaches zero: a multiple of the largest move before treatment, or a change of slope a period."]
  sensitivity: [Intervals under other trends, "Relative magnitudes bound each move by a multiple of the largest before treatment. Smoothness bounds the change of slope a period."]
  sensitivity_event_times: [Event times behind the bounds, Those that only a few clusters carry are left out.]
  hausman_verdict: [Did the composition change?, ""]
  hausman_statistic: [Hausman statistic, compares the headline with the stationary estimate]
  hausman_p_value: [Hausman p-value, ""]
  subgroup_differences: [Differences between the levels, "Each level's effect less the first one's, which is a triple difference."]
  subgroup_differences_by_event_time: [Differences between the levels by time since treatment, The band holds all of a level's at once.]
  cohort_sizes: [Cohorts, ""]
  data_shape: [Shape of the data, ""]
  event_time_unit: [Unit of event time, ""]
  rows_already_treated: [Rows treated from the outset, They have no untreated period and are left out.]
  periods_lost: [Periods lost, Nobody is left to compare with in these.]
  not_estimated: [Cohorts and periods left out, These could not be estimated and are in no average.]
  nuisance: [First stage, ""]
  parametric_share: [Share with a parametric first stage, of the estimate that comes from comparisons too small for the learner]
  unsupported_share: [Share without counterparts, of the treated rows]
  unmatched_share: [Share left unmatched, of the treated rows. Their level of a category has no counterpart.]
  extreme_weights_share: [Share with extreme weights, of the estimate]

textbook:
  rows: {twfe: two-way fixed effects (TWFE)}
  steps:
    - to: stationary
      by:
        base_period=last: measuring each cohort from one base period against untreated rows only
        base_period=all: comparing each cohort with untreated rows only
        -event_times -cohorts: averaging by the numbers of treated rows
        event_times: averaging the chosen event times
        cohorts: averaging the chosen cohorts
        covariate: letting trends vary with the covariates
    - by: {row=stationary: allowing the cohorts' composition to change}

checks:
  pre_trends: Trends before treatment
  changing_covariates: Covariates that change
  already_treated: Treated from the outset
  no_never_treated: Untreated to the end
  comparisons_left_out: Cohorts and periods estimated
  unclear_start: Start of treatment
  unpaired_rows_dropped: Unpaired rows
  poor_overlap: Overlap
  poor_calibration: Calibration of the probabilities
  extreme_weights: Balancing weights
