"""Pictures of results. matplotlib is slow to import, so each module here is imported only when it is to draw."""

PICTURES = (".png", ".svg", ".pdf")
MOST_PANELS, MOST_MAPS, MOST_RUNS = 12, 6, 5
