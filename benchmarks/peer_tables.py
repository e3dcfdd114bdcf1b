"""Fits another library's rating tables. It runs in an environment that has that library."""

import json
import sys
import time

import numpy as np
import pandas as pd

name, (train, test) = sys.argv[1], (pd.read_csv(path) for path in sys.argv[2:])
count, exposure, start = train.pop("count"), train.pop("exposure"), time.process_time()
factors = list(train.select_dtypes(exclude="number"))
if name == "t-boost":
    from t_boost import TBoostRegressor

    settings = {"max_interaction_order": 2, "n_bags": 1, "seed": 0}
    model = TBoostRegressor(objective="poisson", categorical_features=factors, **settings)
    model.fit(train, count, exposure=exposure)
    took, tables = time.process_time() - start, model.tables(train[:20_000])
    tables = json.loads(tables) if isinstance(tables, str) else tables
    cells = sum(np.size(table["values"]) for table in tables["tables"])
else:
    from interpret.glassbox import ExplainableBoostingRegressor

    settings = {"interactions": 10, "outer_bags": 1, "n_jobs": 1, "random_state": 0}
    model = ExplainableBoostingRegressor(objective="poisson_deviance", **settings)
    model.fit(train, count / exposure, sample_weight=exposure)
    took, cells = time.process_time() - start, sum(scores.size for scores in model.term_scores_)
print(json.dumps({"seconds": took, "cells": int(cells), "rate": model.predict(test).tolist()}))
