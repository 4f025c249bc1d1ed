"""The one study of `tests/study/test_pairs.py` whose whole analysis takes minutes."""

from generated.covering import CASES, HEAVIEST
from generated.features import analyse


def test_the_heaviest_features_work_together(tmp_path):
    assert analyse(CASES[HEAVIEST], tmp_path).converged
