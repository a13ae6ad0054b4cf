"""Yearly sunspot numbers, which are skewed, through a learned flow and without one.

Run: python models/sunspots.py
"""

import ssm_ppl as ssm

if __name__ == "__main__":
    data = ssm.datasets.sunspots()
    train, test = data.loc[:1920], data.loc[1921:]
    fits = {
        name: ssm.fit(model, train, method="map")
        for name, model in {"lds": ssm.zoo.lds(3), "flow_lds": ssm.zoo.flow_lds(3)}.items()
    }
    for name, fit in fits.items():
        # Given the training years, so that the test years do not start from the model's start.
        density = (fit.score(data) - fit.score(train)) / len(test)
        print(f"{name}: held-out log density {density:.3f} per year")
    ssm.plots.forecast(fits["flow_lds"], 22).figure.savefig("sunspots.png")
    print("Saved sunspots.png")
