"""Pictures of results. matplotlib is slow to import, so this package is imported only when one is asked for."""
