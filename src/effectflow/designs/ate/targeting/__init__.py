"""For whom does it work? A model of each row's effect, and honest tests of it."""
