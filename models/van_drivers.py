"""Van drivers killed each month, and the seat belt law (Durbin and Koopman's Poisson model).

    deaths[t] ~ Poisson(exp(level[t] + season[t] + weight · law[t]))

Run: python models/van_drivers.py
"""

import ssm_ppl as ssm
from ssm_ppl import components as c

model = ssm.zoo.structural(c.level(), c.seasonal(12, sd=0), c.regression(), family="poisson")

if __name__ == "__main__":
    data = ssm.datasets.seatbelts()
    fit = ssm.fit(model, data["VanKilled"], covariates={"inputs": data[["law"]]}, num_samples=500)
    print(fit)
    ssm.plots.components(fit)[0].figure.savefig("van_drivers.png")
    print("Saved van_drivers.png")
