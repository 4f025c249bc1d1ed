"""The studies of `tests/study/test_pairs.py` whose whole analyses together take many minutes."""

import pytest
from generated.covering import CASES, LONG
from generated.features import analyse


@pytest.mark.parametrize("name", LONG)
def test_features_work_together(name, tmp_path):
    assert analyse(CASES[name], tmp_path).converged
