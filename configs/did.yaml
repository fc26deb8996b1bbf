# Difference-in-differences when the groups' composition changes. The true effect is 4.308.
# The stationary estimator and two-way fixed effects miss it, and the Hausman test says why.
name: did
data: {simulator: did.changing}
design: did

outcome: y
group: d
period: post
covariates: [x1, x2, x3, x4, x5, x6]
categorical: [x3, x4]
ordered: [x5, x6]
