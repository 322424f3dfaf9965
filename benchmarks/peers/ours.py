"""ase-decaf with default settings, as a contender of compare.py."""

from measure import contend

from ase_decaf import DECAF, Model


def fit(train, test, folder):
    Model().fit(train).save(folder / "model.decaf")
    return "defaults"


def load(folder):
    """With no threshold, a step computes its uncertainty but neither warns nor stops because of it."""
    model = Model.load(folder / "model.decaf")
    return {"plain": DECAF(model, uncertainty=False), "uncertainty": DECAF(model, threshold=float("inf"))}


if __name__ == "__main__":
    contend({"ours": (fit, load)})
