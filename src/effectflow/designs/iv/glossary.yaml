# What the report calls this design's estimators and diagnostics.
estimators:
  compliers: the instrument's effect on the outcome over its effect on the treatment, both doubly robust
  partially_linear: the same ratio of slopes as 2sls, with models for the covariates and no row predicting itself
  2sls: two-stage least squares, with the covariates entering linearly
  delta_method: two-stage least squares with its usual interval, which needs a strong instrument
  jackknife: two-stage least squares with no row predicting its own treatment
  ols: least squares on the treatment itself, which ignores the instruments

main_figure: [first_stage]

textbook:
  rows:
    delta_method: two-stage least squares (2SLS) with its usual interval
    2sls: two-stage least squares (2SLS)
    ols: least squares without the instrument
  also: [ols]
  steps:
    - by:
        nuisances covariate: taking out the covariates by cross-fitted models in place of one linear fit
        ours=compliers: counting all compliers equally
        ours=partially_linear effective_f: keeping each row out of its own first stage
  interval: {effect_set: inverting the Anderson-Rubin test}

checks:
  weak_instrument: Strength of the instrument
  unbounded_interval: Bounds of the interval
  instruments_disagree: Agreement of the instruments
  many_instruments: Bias from many instruments

diagnostics:
  first_stage: [First stage, "The instrument's effect on the treatment. Several instruments count as one: the treatment that they predict."]
  reduced_form: [Reduced form, The instrument's effect on the outcome. For an offer it is the intention-to-treat effect.]
  first_stage_f: [Strength of the first stage, its F statistic; below 10 is weak]
  instrument_contrast: [The instrument's effects compare, ""]
  complier_share: [Share of compliers, those whose treatment the instrument changes]
  complier_means: [Who the compliers are, "Each covariate's mean in all rows, and among the compliers with its standard error."]
  instrument_count: [Independent instruments, a category counts its levels beyond the fixed effects]
  effective_f: [Effective F, the joint strength of the instruments for two-stage least squares]
  agreement_p_value: [Do the instruments agree?, the overidentification test's p-value; a small one says no]
  effect_set: [Effects that can't be ruled out, "The Anderson-Rubin set. An end that is not available is open."]
