# Does a narrow win in a US Senate race help the party six years later? Elections from 1914 to
# 2010, from Cattaneo, Frandsen and Titiunik (2015).
name: senate_incumbency
data: {example: senate}  # from the rdrobust package
design: rd_local

outcome: vote  # the Democrats' vote share in the next election for the seat
score: margin  # their margin of victory in this one
cutoff: 0
cluster: state

# The race itself can change none of these. The Lasso keeps those that predict the outcome.
covariates: [presdemvoteshlag1, dopen, dmidterm, dpresdem, population]
