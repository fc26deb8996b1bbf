"""From a study file and a data source to a validated sample."""
