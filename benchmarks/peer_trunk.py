"""Times `insurance-frequency-severity`. speed.py runs this in that library's own environment."""

import json
import sys
import time

import numpy as np
from insurance_frequency_severity.dependent import DependentFSModel
from insurance_frequency_severity.dependent.training import TrainingConfig

data, epochs = np.load(sys.argv[1]), int(sys.argv[2])
model = DependentFSModel(training_config=TrainingConfig(max_epochs=epochs, verbose=False))
start = time.perf_counter()
model.fit(data["X"], data["count"], data["severity"], data["exposure"])
seconds = time.perf_counter() - start
rate = model.predict_frequency(data["test_X"], np.ones(len(data["test_X"]), "float32"))
print(
    json.dumps(
        {"epoch": seconds / len(model.training_history()["train_loss"]), "rate": rate.tolist()}
    )
)
