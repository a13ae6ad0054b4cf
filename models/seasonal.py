"""Level, season and two causes in British road casualties.

    log drivers[t] = level[t] + season[t] + weights · (log petrol price[t], law[t]) + noise

Run: python models/seasonal.py
"""

import numpy as np

import ssm_ppl as ssm
from ssm_ppl import components as c

model = ssm.zoo.structural(c.level(), c.seasonal(12), c.regression())

if __name__ == "__main__":
    data = ssm.datasets.seatbelts()
    causes = data[["law"]].assign(petrol=np.log(data["PetrolPrice"]))
    fit = ssm.fit(model, np.log(data["drivers"]), covariates={"inputs": causes})
    print(fit)
    unchanged = {"inputs": np.tile(causes.iloc[-1], (24, 1))}
    ssm.plots.components(fit, 24, covariates=unchanged)[0].figure.savefig("seasonal.png")
    print("Saved seasonal.png")
