import numpy as np
import pandas as pd
import pytest

import jaxeco as je

TIMES = np.arange(15.0)


def test_a_wandering_series_points_to_process_noise(geometric):
    frame = pd.DataFrame({"time": TIMES, "x": np.exp(0.3 * TIMES + np.sin(TIMES / 2))})
    with pytest.warns(je.JaxecoWarning, match="autocorrelated.*process noise"):
        je.fit(geometric, frame)
