"""Kernel minisum: the paper's convergence table, and its axis beside those of L1 and L2 PCA."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ase_decaf.fingerprint.minisum.solver import KERNELS, Problem, compile_kernel, descend


def ring(*degrees, height=0.0):
    angles = np.radians(degrees)
    return np.column_stack([np.cos(angles), np.sin(angles), np.full(len(angles), height)])


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def configurations(rng):
    """Directions by name, with the paper's iterations per guess for the two kernels."""
    s4 = [ring(0, 180, height=0.4), ring(90, 270, height=-0.4)]
    s6 = [ring(0, 120, 240, height=0.4), ring(60, 180, 300, height=-0.4)]
    table = {
        "Single point": (ring(0), 8.8, 7.9),
        "Two points, angle < π/2": (ring(0, rng.uniform(5, 90)), 7.1, 7.7),
        "Two points, angle ≥ π/2": (ring(0, rng.uniform(90, 175)), 6.1, 6.3),
        "Two points, angle = π": (ring(0, 180), 6.0, 5.6),
        "Planar C3": (ring(0, 120, 240), 6.2, 6.3),
        "Planar C4": (ring(0, 90, 180, 270), 5.6, 6.9),
        "Tetrahedron": (np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]), 10.6, 7.7),
        "Octahedron": (np.vstack([np.eye(3), -np.eye(3)]), 11.7, 9.4),
        "Improper S4": (np.vstack(s4), 17.9, 23.1),
        "Improper S6": (np.vstack(s6), 14.7, 18.0),
        "2D random, 10 points": (ring(*rng.uniform(0, 360, 10)), 7.2, 8.9),
        "3D random, 50 points": (rng.normal(size=(50, 3)), 16.9, 14.4),
    }
    return {name: (unit(points), published) for name, (points, *published) in table.items()}


def solve(directions, kernel, start, planar=False):
    problem = Problem(directions, np.ones(len(directions)), *compile_kernel(kernel))
    return descend(problem, tuple(start), (0.0, 0.0, float(planar)), 64)


def convergence(repeats, in_plane):
    """Iterations per guess and guesses, by configuration and kernel. A guess ends after 64 iterations."""
    rng, counts = np.random.default_rng(0), {}
    for _ in range(repeats):
        for name, (directions, _) in configurations(rng).items():
            planar = in_plane and not directions[:, 2].any()
            for kernel in KERNELS:
                iterations = 65
                while iterations > 64:
                    iterations = solve(directions, kernel, rng.normal(size=3), planar)[2]
                    counts.setdefault((name, kernel), []).append(min(iterations, 64))
    return {key: (np.mean(runs), len(runs) / repeats) for key, runs in counts.items()}


def axes_by_method(points):
    """Angles in degrees of the first axis in the plane."""
    probes = ring(*np.arange(0, 180, 0.25))
    found = {
        f"L{p} PCA": probes[(np.abs(probes @ points.T) ** p).sum(axis=1).round(9).argmax()] for p in (1, 2)
    }
    runs = [solve(points, "square-angle", start, planar=True) for start in ring(*range(5, 360, 30))]
    found["minisum"] = min(runs, key=lambda run: run[1])[0]
    return {name: np.degrees(np.arctan2(axis[1], axis[0])) for name, axis in found.items()}


def draw(path, steps):
    sweeps = {  # title: (x label, its range, the points, period of the axis)
        "A square turns": ("rotation", (1, 44), lambda x: ring(x, x + 90, x + 180, x + 270), 90),
        "An angle opens through 90°": ("angle", (50, 130), lambda x: ring(0, x), 180),
        "Two clusters part": ("angle", (20, 160), lambda x: ring(-8, 0, 8, x - 8, x, x + 8), 180),
    }
    figure = Figure(figsize=(10, 3), layout="constrained")
    for plot, (title, (name, limits, points, period)) in zip(
        figure.subplots(1, 3), sweeps.items(), strict=True
    ):
        xs = np.linspace(*limits, steps)
        found = [axes_by_method(points(x)) for x in xs]
        for method, style in (("minisum", "-"), ("L1 PCA", "o"), ("L2 PCA", "x")):
            plot.plot(xs, [row[method] % period for row in found], style, label=method, fillstyle="none")
        plot.set(title=title, xlabel=f"{name} (°)", ylabel=f"first axis (°, modulo {period})")
    figure.axes[0].legend()
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--output", type=Path, default=Path("."))
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)

    sphere, plane = (convergence(10 if args.quick else 500, in_plane) for in_plane in (False, True))
    print("Iterations per guess: the paper's, ours on the sphere (guesses), ours in the points' plane")
    print(f"{'':26}" + "".join(f"{kernel:>30}" for kernel in KERNELS))
    for name, (directions, published) in configurations(np.random.default_rng(0)).items():
        print(f"{name:26}", end="")
        for kernel, theirs in zip(KERNELS, published, strict=True):
            flat = "" if directions[:, 2].any() else f"{plane[name, kernel][0]:.1f}"
            print(
                f"{theirs:11.1f}{sphere[name, kernel][0]:6.1f} ({sphere[name, kernel][1]:.2f}){flat:>6}",
                end="",
            )
        print()
    draw(args.output / "minisum.png", 6 if args.quick else 30)
