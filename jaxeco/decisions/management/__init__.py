"""`optimise`: the policy that does best over many possible futures.

Start with `optimise.py`. `futures.py` draws those futures, `controls.py` puts a policy into the model,
`outcomes.py` runs it in each, `search.py` improves it, `trial.py` tries it afresh, and `policy.py` is the
result.
"""
