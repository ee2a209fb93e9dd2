"""Writing data and draws in the forms that R's fisheries packages read."""

from bayesfish.data.write.lowestoft import write_lowestoft
from bayesfish.data.write.tables import write_csv, write_flr, write_text

__all__ = ["write_csv", "write_flr", "write_lowestoft", "write_text"]
