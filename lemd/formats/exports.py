"""The public name of the readers of price and meter exports; docs/python.md lists them."""

from lemd.importers.exports import Imported, Options, import_meter, import_prices, read_meter

__all__ = ["Imported", "Options", "import_meter", "import_prices", "read_meter"]
