"""ase-decaf with default settings, as a contender of compare.py."""

import warnings

from measure import contend

from ase_decaf import DECAF, Model


def fit(train, test, folder):
    Model().fit(train).save(folder / "model.decaf")
    return "defaults"


def load(folder):
    warnings.simplefilter("ignore")  # some test structures exceed the threshold, and there is no reference
    model = Model.load(folder / "model.decaf")
    return {"plain": DECAF(model, uncertainty=False), "uncertainty": DECAF(model)}


if __name__ == "__main__":
    contend({"ours": (fit, load)})
