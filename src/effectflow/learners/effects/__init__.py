"""A model of how a treatment's effect varies with the covariates. See docs/methods/targeting.md."""
