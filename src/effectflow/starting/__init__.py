"""`effectflow init --data`: a first study file, guessed from the columns of a user's data."""
