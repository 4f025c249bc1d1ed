"""Fit every field data set. Plots and reports go to experiments/output/field/."""

from importlib import import_module

if __name__ == "__main__":
    for name in (
        "gause",
        "great_tits",
        "flour_beetles",
        "wildebeest",
        "albacore",
        "feeding_trials",
        "predators_that_differ",
        "measles",
        "hoopoes",
        "plankton",
        "blowflies",
        "stochastic_blowflies",
        "isle_royale",
        "chemostats",
    ):
        import_module(name).main()
