"""The search for the saddle, one label at a time: first along the whole band, and then at its top."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.references.running import BaselineFailed
from ase_decaf.workflows.reactions import band as bands
from ase_decaf.workflows.reactions.ends import first_band
from ase_decaf.workflows.reactions.landscape import Landscape, Point
from ase_decaf.workflows.reactions.saddle import climbed, frequencies


@dataclass
class Search:
    """How far it has got."""

    band: np.ndarray  # (n_images + 2, n_atoms, 3) Å, with the ends
    top: int | None = None  # the image that is being led to the saddle, which is then a label
    reach: float = tuning.FIRST_RADIUS  # Å that it may move before its next label
    steps: int = 0  # rounds of labels so far
    done: bool = False
    frequencies: list[float] | None = None  # cm⁻¹: the lowest two at the saddle, once it is done


def begin(landscape: Landscape, ends: list[Atoms], n_images: int, earlier: dict[str, Any]) -> Search:
    """A new search, or the one whose state an earlier release has left."""
    with suppress(ValueError, LookupError, TypeError):
        search = Search(**earlier)
        search.band = np.array(search.band, float)
        if search.top is None or landscape.is_label(search.band[search.top]):
            return search
    return Search(landscape.job.decide("start", lambda: first_band(ends[0], ends[1], n_images)))


def advance(search: Search, landscape: Landscape, fmax: float) -> None:
    """Label one more structure, or an image for each worker. Or find that the search is ``done``."""
    decide = landscape.job.decide
    if search.top is None:
        room = landscape.job.room()
        search.band, found, is_top = decide("explore", lambda: _explore(landscape, search.band, room))
        images = np.atleast_1d(found).tolist()
        if is_top:
            search.top, search.reach = images[0], tuning.FIRST_RADIUS
        landscape.job.order([landscape.structure(search.band[index]) for index in images])
        for index in images:
            landscape.ask(search.band[index])
    else:
        top = landscape.ask(search.band[search.top])
        if decide("near", lambda: top.fmax < fmax):  # A job may be resumed with another fmax.
            _confirm(search, landscape, search.top, top)
        else:
            _climb(search, landscape, search.top, top, fmax)
    search.steps += not search.done


def on_model(search: Search, landscape: Landscape, fmax: float) -> None:
    """The whole search, with no reference."""
    for _ in range(tuning.MODEL_STEPS):
        search.band, at_rest = bands.relaxed(landscape, search.band, tuning.BAND_FORCE, tuning.BAND_REACH)
        if at_rest:
            break
    search.top = index = _highest([landscape.predict(positions) for positions in search.band])
    start, direction = landscape.predict(search.band[index]), bands.tangent(search.band, index)
    search.band[index] = climbed(landscape, start, direction, fmax / 2, tuning.LARGEST_RADIUS)
    search.band = bands.relaxed(landscape, search.band, tuning.BAND_FORCE, tuning.LARGEST_RADIUS, index)[0]
    if landscape.predict(search.band[index]).fmax < fmax:
        search.done, search.frequencies = True, frequencies(landscape, search.band[index], ask=False)


def survey(landscape: Landscape, band: np.ndarray) -> list[Point]:
    """The model's view of every image. Where the baseline fails, its doubt is infinite."""
    points = []
    for positions in band:
        try:
            points.append(landscape.predict(positions, uncertainty=True))
        except BaselineFailed:
            points.append(Point(positions, np.nan, np.zeros(positions.shape), np.inf, np.nan))
    return points


def _explore(landscape: Landscape, band: np.ndarray, most: int) -> tuple[np.ndarray, list[int], bool]:
    """The band, relaxed while the model is sure enough, the images to label, and whether that is its top."""
    for _ in range(tuning.MODEL_STEPS):
        points, needs = _needs(landscape, band)
        if needs.max() > tuning.BAND_SLACK:
            break
        band, at_rest = bands.relaxed(landscape, band, tuning.BAND_FORCE, tuning.BAND_REACH)
        if at_rest:
            points, needs = _needs(landscape, band)
            if needs.max() <= 1:
                return band, [_highest(points)], True
            break
    first, *others = (1 + np.argsort(-needs[1:-1], kind="stable")[:most]).tolist()
    return band, [first, *(index for index in others if needs[index] > 1)], False


def _needs(landscape: Landscape, band: np.ndarray) -> tuple[list[Point], np.ndarray]:
    """The survey, and each unlabelled image's doubt over what is allowed."""
    points = survey(landscape, band)
    energies = np.nan_to_num([point.energy for point in points], nan=points[0].energy)
    low = max(energies[0], energies[-1]) if energies[1:-1].max() > max(energies[[0, -1]]) else energies.min()
    height = np.clip((energies - low) / max(energies.max() - low, 1e-6), 0, 1)
    # The barrier is decided at the top. The foot of the path has only to lead there.
    needs = np.array([point.doubt for point in points]) * (1 + height) / (2 * tuning.BAND_DOUBT)
    needs[[0, -1]] = 0.0
    needs[[landscape.is_label(positions) for positions in band]] = 0.0
    return points, needs


def _climb(search: Search, landscape: Landscape, index: int, top: Point, fmax: float) -> None:
    band, decide, direction = search.band, landscape.job.decide, bands.tangent(search.band, index)
    found = landscape.ask(decide("climb", lambda: climbed(landscape, top, direction, fmax / 5, search.reach)))
    moved = np.linalg.norm(found.positions - top.positions, axis=1).max()
    if found.fmax > 2 * top.fmax + tuning.BAND_FORCE:
        search.reach = max(moved / 2, 0.02)
    elif moved > search.reach:
        search.reach = min(1.5 * search.reach, tuning.BAND_REACH)
    band[index] = found.positions
    search.band = decide(
        "band", lambda: bands.relaxed(landscape, band, tuning.BAND_FORCE, tuning.FIRST_RADIUS, index)[0]
    )


def _confirm(search: Search, landscape: Landscape, top: int, saddle: Point) -> None:
    """The saddle is the barrier only if no other image may be higher. One that may be is labelled."""
    search.band, index, ceiling = landscape.job.decide("rival", lambda: _rival(landscape, search.band, top))
    if ceiling < saddle.energy + tuning.HIGHER_IMAGE:
        search.done, search.frequencies = True, frequencies(landscape, saddle.positions, ask=True)
    elif landscape.ask(search.band[index]).energy > saddle.energy + tuning.HIGHER_IMAGE:
        search.top = None


def _rival(landscape: Landscape, band: np.ndarray, top: int) -> tuple[np.ndarray, int, float]:
    """The band relaxed about its top, the unlabelled image that may be highest, and how high in eV."""
    band = bands.relaxed(landscape, band, tuning.BAND_FORCE, tuning.BAND_REACH, top)[0]
    ceilings = np.nan_to_num([x.energy + x.energy_std for x in survey(landscape, band)], nan=np.inf)
    ceilings[[0, top, -1]] = -np.inf
    ceilings[[landscape.is_label(positions) for positions in band]] = -np.inf
    return band, int(ceilings.argmax()), float(ceilings.max())


def _highest(points: list[Point]) -> int:
    return int(np.nan_to_num([point.energy for point in points[1:-1]], nan=-np.inf).argmax()) + 1
