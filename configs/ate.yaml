# Did job training raise earnings? The 185 trainees of the National Supported Work experiment,
# compared with 15,992 people from the Current Population Survey (LaLonde 1986; Dehejia and Wahba
# 1999). The experiment's own control group puts the effect on the trainees at $1,794.
name: job_training
data: {example: job_training}   # from the causaldata package
design: ate

outcome: re78                   # earnings in 1978
treatment: treat
covariates: [age, educ, black, hisp, marr, nodegree, re74, re75]

# Most people in the survey resemble no trainee, so the effect on everyone can't be estimated.
# Try --set estimand=ate to see the warning, and --set estimand=att for the effect on the trainees.
estimand: overlap
