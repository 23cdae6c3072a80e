from typing import Any

Selection = Any  # only until lab/testing/faults.py drops its import
