"""Pictures of results. matplotlib is slow to import, so each module here is imported only when it is to draw."""

PICTURES = (".png", ".svg", ".pdf")
MAX_PANELS, MAX_MAPS, MAX_RUNS = 12, 6, 5
