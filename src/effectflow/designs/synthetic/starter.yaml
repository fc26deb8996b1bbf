# A synthetic control: one unit or a few are treated, and many periods came before.
# The sample data is simulated, with a true effect of 4.
name: synthetic_example    # names the MLflow experiment and the Prefect deployment
data: data.csv             # relative to this file
design: synthetic

outcome: sales
unit: region               # several rows for a unit and period are averaged
period: week               # numbers, dates or quarters
treatment: launched        # 0 before the start, and 1 from then on
covariates: [price]        # optional: they change over time, and the treatment doesn't move them

# first_treated: start     # instead of treatment: the first treated period; 0 or empty for never
# inference: auto          # or: placebo, jackknife
# placebos: 500            # the most placebos to fit
# weights: population
# level: 0.95
