import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests run in parallel

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def measured_data():
    """The folder that holds tclab/, yeast/ and exports/."""
    if not os.environ.get("MREST_DATA"):
        pytest.skip("set MREST_DATA to the folder of measured logs (see docs/measured-plants.md)")
    return Path(os.environ["MREST_DATA"]).resolve()
