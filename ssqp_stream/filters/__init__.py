"""Set-membership adaptive filters."""
