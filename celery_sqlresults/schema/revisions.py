"""The revisions that the code knows by name.

Their ids sort in the order of their branch, so a newer release's are understood too.
"""

TABLES = "light_0001"
COLUMNS = "light_0002"
DETAILS = "light_0003"
MESSAGES = "light_0004"
INDEXES = "heavy_0001"
WIDTHS = "heavy_0002"
LIFETIMES = "heavy_0003"
ERRORS = "heavy_0004"

LIGHT = (TABLES, COLUMNS, DETAILS, MESSAGES)
HEAVY = (INDEXES, WIDTHS, LIFETIMES, ERRORS)
