"""Every example runs as a user would run it. Those on measured logs are in tests/plants."""

import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = sorted(Path(__file__).parents[1].glob("examples/*.py"))
ON_MEASURED_LOGS = ("cascaded_tanks.py", "tclab.py", "yeast_fed_batch.py")


@pytest.mark.parametrize(
    "example",
    [path for path in EXAMPLES if path.name not in ON_MEASURED_LOGS],
    ids=lambda p: p.name,
)
def test_runs_and_saves_a_plot(example, tmp_path):
    quick = ["--quick"] * ('"--quick"' in example.read_text(encoding="utf-8"))
    command = [sys.executable, str(example), *quick]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "MrestWarning" not in result.stderr
    assert list(tmp_path.glob("*.png"))
    if example.name == "quickstart.py":
        with_assays, without = (float(line.split()[-2]) for line in result.stdout.splitlines()[:2])
        assert with_assays < 0.5 * without
