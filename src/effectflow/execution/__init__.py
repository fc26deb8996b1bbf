"""How stages run as Prefect tasks, and what every flow does around its own work."""
