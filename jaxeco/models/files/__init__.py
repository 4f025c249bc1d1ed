"""Model files: equations in TOML, which are never run as code.

Start with `read.py`. Text becomes tables (`documents`), is checked (`schema`), and is turned
into a model's function (`equations`). `arrays` lays values along axes, with any CSV `tables` that it names.
"""
