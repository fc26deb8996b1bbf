"""Study settings, table checks, and the records that stages exchange."""
