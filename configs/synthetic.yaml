# Did castle-doctrine laws raise homicide? As in event_study.yaml, but each cohort of states is
# compared with a mix of the others that tracked it before: pip install ".[examples]"
name: synthetic
data: {example: castle}
design: synthetic

outcome: l_homicide
unit: sid
period: year
treatment: post
weights: popwt
