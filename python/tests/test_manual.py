import re
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[2] / "docs" / "python.md"
SAMPLES = re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)


def test_the_samples_are_found():
    assert len(SAMPLES) >= 7


@pytest.mark.parametrize("sample", SAMPLES, ids=range(len(SAMPLES)))
def test_a_sample_passes_its_own_checks(run_script, sample):
    if "import pytest" in sample:
        assert "1 passed" in run_script(sample, "-m", "pytest")
    else:
        run_script(sample)
