"""What the designs with many periods share: the calendar, and whose treatment starts when."""
