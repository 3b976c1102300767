"""Command-line options, progress bars and saved results for the examples."""

import argparse
import importlib.util
import pathlib
import sys

import matplotlib
import numpy as np
from tqdm import tqdm

matplotlib.use("Agg")

import matplotlib.pyplot as plt  # noqa: E402


def parser(description):
    """The options that every example takes."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--small", action="store_true", help="run at a size that takes seconds")
    options.add_argument("--output", type=pathlib.Path, default="output", help="folder for results")
    return options


def panels(count):
    """A row of axes."""
    figure, axes = plt.subplots(1, count, figsize=(4.6 * count, 3.6), layout="constrained")
    return figure, axes


def learning_curve(axis, values, name):
    """Plots a curve, and says in its label where it became NaN."""
    failed = np.isnan(values)
    label = f"{name}: NaN from step {failed.argmax()}" if failed.any() else name
    axis.plot(values, "x" if failed.any() else "-", label=label)


def save(result, options, name):
    """Writes a figure or a text to the output folder."""
    options.output.mkdir(parents=True, exist_ok=True)
    path = options.output / name
    if isinstance(result, str):
        path.write_text(result + "\n")
    else:
        result.savefig(path, dpi=110)
    print(f"Saved {path}")


def progress(label, total):
    """A bar, and the solver callback that moves it."""
    bar = tqdm(total=total, desc=label, mininterval=1)
    return bar, lambda solution: bar.update(int(solution.iterations) - bar.n)


def standardised(data):
    """Columns with mean 0 and variance 1."""
    return (data - data.mean(0)) / data.std(0)


def stock_returns():
    """Daily log returns in percent of the 20 stocks that ship with skfolio.

    Only its data file is needed, and its dependency cvxpy-base would overwrite CVXPY.
    """
    if not (skfolio := importlib.util.find_spec("skfolio")):
        sys.exit("The prices come with skfolio. Run: pip install --no-deps skfolio")
    path = f"{skfolio.submodule_search_locations[0]}/datasets/data/sp500_dataset.csv.gz"
    prices = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, 21))
    return 100 * np.diff(np.log(prices), axis=0)
