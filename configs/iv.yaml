# What does a year of school add to wages? Men who grew up near a four-year college stayed in school
# longer, perhaps for no other reason than that it was cheaper for them (Card 1995).
name: college
data: {example: college}        # from the causaldata package
design: iv

outcome: lwage                  # the logarithm of the wage
treatment: educ                 # years of school
instruments: [nearc4]           # whether there was a four-year college in the county
covariates: [exper, black, south, married, smsa]

# Try --set nuisance=parametric to make two-stage least squares the headline.
