"""Public data that are not part of the project. UPSELL_MDP_DATA names their folder."""

import os
from pathlib import Path

import pytest

DATA = Path(os.environ.get("UPSELL_MDP_DATA", "no such folder"))
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="UPSELL_MDP_DATA names no folder")
