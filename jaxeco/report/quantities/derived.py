"""Derived quantities: a band for each that changes through time, or else each one's interval."""

import numpy as np
from matplotlib.figure import Figure

from jaxeco.core.results.presentation import cell
from jaxeco.inference.derived.result import Derived
from jaxeco.report.canvas import colour, paint, panels
from jaxeco.report.date_axis import time_axis

_MOST_PANELS = 12  # that can still be read


@paint.register
def _derived(derived: Derived) -> Figure:
    names, intervals = list(derived.times or derived.estimates)[:_MOST_PANELS], derived.intervals()
    across = 1 if len(names) <= 3 else 2
    figure, all_axes = panels(
        len(names), columns=across, width=8 / across, height=2.8 if derived.times else 1.1
    )
    for i, (axes, name) in enumerate(zip(all_axes, names, strict=True)):
        estimate, shade = derived.estimates[name], colour(i)
        if name in derived.times:
            axes.fill_between(derived.times[name], *intervals[name], color=shade, alpha=0.3, linewidth=0)
            axes.plot(derived.times[name], estimate, color=shade)
            axes.set_ylabel(cell(name))
            time_axis(axes, derived.calendar)
        else:
            axes.plot(np.array(intervals[name]), [0, 0], color=shade)
            axes.plot(estimate, 0, "o", color=shade)
            axes.set(xlabel=cell(name), yticks=[])
    figure.suptitle("Estimates and 95% intervals", fontsize=10)
    return figure
