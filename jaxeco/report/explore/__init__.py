"""`jaxeco explore`: a page with a slider for each parameter.

Start with `scene.py`, which turns the sliders' numbers into a run and its equilibria. `server.py` serves that
to this computer alone, and `page.js` shows it.
"""
