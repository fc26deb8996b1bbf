# An experiment's whole readout: two arms against a control, on four metrics of three kinds.
name: checkout_test
data: {simulator: ate.revenue_per_session}
design: ate
treatment: arm
control_level: control
known_propensity: {control: 0.5, express: 0.25, banner: 0.25}
covariates: [sessions_before]
sweep:
  metrics:
    - revenue
    - subscribed
    - {outcome: revenue, denominator: sessions, name: revenue per session}
    - {outcome: load_ms, quantile: 0.95, name: slow page loads}
