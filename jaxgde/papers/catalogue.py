"""The experiments by name. This module loads nothing heavy, so that the command line can list it."""

import importlib
from typing import Any

# Each name's module, and what it reproduces.
EXPERIMENTS = {
    "thesis-d30": ("thesis", "Han 2013, Tables 3.1 and 3.2: GDE and classic DE in 30 dimensions"),
    "thesis-d100": ("thesis", "Han 2013, Tables 3.3 to 3.6: the same in 100 dimensions"),
    "thesis-rivals": ("rivals", "Han 2013, Tables 3.7 and 3.8: the adaptive DEs beside GDE"),
    "thesis-fuzzy": ("thesis_fuzzy", "Han 2013, chapter 4: five fuzzy modelling examples"),
    "dynamic-gde": ("dynamic_gde", "Han et al. 2012, Tables 2 to 4: dynamic group sizes"),
    "fade": ("fade", "Liu and Lampinen 2004, Table 6: fuzzy adaptive DE"),
    "nist": ("nist", "Křivý 2007, section 5.2: controlled random search on NIST's problems"),
    "departure-size": ("departures", "Not as published: dynamic GDE with 100 members, for 300"),
    "departure-floor": ("departures", "Not as published: GDE in 100 dimensions with F from 0.45"),
}


def experiment(name: str) -> Any:
    """Return the module of an experiment: `plan(name, data)` and `tables(results, problems)`."""
    from jaxgde.core import checks

    checks.one_of("experiment", name, EXPERIMENTS)
    return importlib.import_module(f"jaxgde.papers.{EXPERIMENTS[name][0]}")
