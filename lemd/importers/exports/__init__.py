"""Price and meter exports, as portals and devices write them, read into profiles.

Every file first becomes named series (`reading`): by its specification (`standards`), or as tables
whose layout is worked out (`blocks`, `header`, `axis`, `layout`). The wanted series are picked
(`choice`, `registers`), given a unit and steps (`intervals`), and put on the local days' steps
(`grid`). What particular sources leave unsaid is declared in `sources`.
"""

from lemd.importers.exports.meter import import_meter, read_meter
from lemd.importers.exports.options import Imported, Options
from lemd.importers.exports.prices import import_prices, parse_prices

__all__ = ["Imported", "Options", "import_meter", "import_prices", "parse_prices", "read_meter"]
