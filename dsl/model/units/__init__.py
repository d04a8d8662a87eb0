"""Units: reading them (`quantities`), combining them (`terms`), and checking them (`checker`, `conversion`)."""
