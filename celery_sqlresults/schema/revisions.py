"""The revisions that the code knows by name.

Their ids sort in the order of their branch, so a newer release's are understood too.
"""

TABLES, COLUMNS, DETAILS = "light_0001", "light_0002", "light_0003"
INDEXES, WIDTHS, LIFETIMES = "heavy_0001", "heavy_0002", "heavy_0003"

LIGHT = (TABLES, COLUMNS, DETAILS)
HEAVY = (INDEXES, WIDTHS, LIFETIMES)
