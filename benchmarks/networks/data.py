"""Images, tables and text that packages ship. Each function gives the inputs and the targets of one task."""

import gzip
import sysconfig
import zlib
from functools import cache
from pathlib import Path

import numpy as np
import statsmodels.datasets
from sklearn import datasets
from sklearn.preprocessing import scale

FASHION = Path("/usr/share/datasets/fashion-mnist")  # Debian's dataset-fashion-mnist
LIBRARY = Path(sysconfig.get_path("stdlib"))
PACKAGES = ("asyncio", "email", "http", "logging", "multiprocessing", "xml")
WORDS = 2048


def _bytes(name, header):
    if not (FASHION / name).exists():
        raise SystemExit(f"{FASHION / name} is missing: apt-get install dataset-fashion-mnist")
    return np.frombuffer(gzip.decompress((FASHION / name).read_bytes()), np.uint8, offset=header)


@cache
def fashion(size):
    """Fashion-MNIST at half its width and height."""
    images = _bytes("train-images-idx3-ubyte.gz", 16).reshape(-1, 1, 14, 2, 14, 2)[:size]
    labels = _bytes("train-labels-idx1-ubyte.gz", 8)[:size]
    return images.mean(axis=(3, 5)) / 255, labels.astype(np.int64)


def fashion_to_itself(size):
    images = fashion(size)[0].reshape(size, -1)
    return images, images


def clusters():
    return datasets.make_classification(
        10_000, 30, n_informative=15, n_classes=5, flip_y=0.03, random_state=0
    )


def shells():
    return datasets.make_gaussian_quantiles(n_samples=10_000, n_features=10, n_classes=4, random_state=0)


def friedman(noise):
    X, y = datasets.make_friedman1(10_000, noise=noise, random_state=0)
    return scale(X), scale(y)[:, None]


def impedance():
    X, y = datasets.make_friedman3(10_000, noise=0.05, random_state=0)
    return scale(X), scale(y)[:, None]


def doctor_visits():
    """The RAND Health Insurance Experiment."""
    table = statsmodels.datasets.randhie.load_pandas()
    return scale(table.exog.to_numpy(float)), np.log1p(table.endog.to_numpy(float))[:, None]


def _source(package):
    return "".join(path.read_text("utf-8") for path in sorted((LIBRARY / package).rglob("*.py")))


def next_character(package, context, size):
    """Pieces of the standard library's source, and the character that follows each."""
    text = np.frombuffer(" ".join(_source(package).split()).encode("ascii", "ignore"), np.uint8)
    pieces = np.lib.stride_tricks.sliding_window_view(text.astype(np.int64), context + 1)
    chosen = pieces[np.random.default_rng(0).choice(len(pieces), size, replace=False)]
    return chosen[:, :-1], chosen[:, -1]


def package_of_line():
    """The first words of lines of the standard library, hashed, and which package each is from."""
    rows, labels = [], []
    for label, package in enumerate(PACKAGES):
        lines = sorted({line.strip() for line in _source(package).splitlines() if len(line.split()) >= 3})
        for line in np.random.default_rng(0).permutation(lines)[:1800]:
            words = [1 + zlib.crc32(word.encode()) % (WORDS - 1) for word in line.split()[:10]]
            rows.append(words + [0] * (10 - len(words)))
            labels.append(label)
    return np.array(rows), np.array(labels)
