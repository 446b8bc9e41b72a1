"""What a shareable file weighs and reveals, and what a replication costs.

python benchmarks/sharing.py               # every table
python benchmarks/sharing.py files speed   # some of them
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from common import Allocations, soop_at_8mm, soop_table, start, timed, write_table
from sklearn.metrics import roc_auc_score

import tensorglm as tg

COVARIATES = "nihss ~ age + np.cbrt(volume(lesion))"
FULL = (
    'tucker(lesion, "full", basis=cells({}), transform="sqrt", mask=present(10), penalty=smooth())'
)


def membership(model: Any, members: Any, outsiders: Any, public: Any) -> list[float]:
    """The AUC of three attacks by someone who has a person's row and scan, and a like cohort.

    The first asks whether the person is predicted too well. The second asks whether the map leans
    towards their scan in the direction of their residual, once a public cohort's covariance has
    been taken out of both. The third asks the same of the counts of lesions, less the public
    cohort's. Those two take the best of several strengths, which flatters them.
    """
    both = {name: np.concatenate([members[name], outsiders[name]]) for name in members}
    inside = np.arange(len(both["age"])) < len(members["age"])
    residuals = both["nihss"] - model.predict(both).to_numpy()
    geometry = model._record.terms[0].geometry

    def flat(data: Any) -> Any:
        return geometry.reduction(data["img"]).reshape(len(data["img"]), -1)

    def leaning(scans: Any, known: Any, direction: Any, signs: Any) -> float:
        scans, found = scans - known.mean(axis=0), []
        _, sizes, axes = np.linalg.svd(known - known.mean(axis=0), full_matrices=False)
        for strength in np.geomspace(1e-4, 1, 5) * sizes[0] ** 2:
            own = scans - (scans @ axes.T * sizes**2 / (sizes**2 + strength)) @ axes
            found.append(
                roc_auc_score(inside, signs * (own @ direction) / np.linalg.norm(own, axis=1))
            )
        return max(found)

    shown = geometry.overlap > 0
    touched, others = (1.0 * (data["img"][:, shown] != 0) for data in (both, public))
    excess = geometry.overlap[shown] / model.nobs - others.mean(axis=0)
    return [
        roc_auc_score(inside, -np.abs(residuals)),
        leaning(flat(both), flat(public), model.tensors["img"].coef.ravel(), np.sign(residuals)),
        leaning(touched, others, excess, 1),
    ]


def members() -> None:
    def rows() -> Iterator[list[Any]]:
        data, rng = soop_at_8mm(), np.random.default_rng(0)
        ridge = "tucker(img, 'full', transform='sqrt', mask={}, penalty=ridge())"
        terms = {
            "`tensor(img)`": "tensor(img)",
            "Ridge": ridge.format(None),
            "Ridge with `present(10)`": ridge.format("present(10)"),
        }
        for name, term in terms.items():
            found = []
            for _ in range(3):
                thirds = np.array_split(rng.permutation(len(data["age"])), 3)
                parts = [{key: values[rows] for key, values in data.items()} for rows in thirds]
                with tempfile.TemporaryDirectory() as folder:
                    result = tg.glm(f"nihss ~ age + size + {term}", parts[0]).fit()
                    result.save(Path(folder, "model"), shareable=True)
                    found.append(membership(tg.load(Path(folder, "model")), *parts))
            yield [name, *(f"{value:.2f}" for value in np.mean(found, axis=0))]

    write_table(
        "sharing-members", ["Term", "By the residual", "By the map", "By the counts"], rows()
    )


def files() -> None:
    def rows() -> Iterator[list[Any]]:
        table = soop_table()
        terms = {"`tensor(lesion)`": "tensor(lesion)", "Full rank, 8 mm cells": FULL.format(8)}
        for name, term in terms.items():
            result, sizes = tg.glm(f"{COVARIATES} + {term}", table).fit(), []
            with tempfile.TemporaryDirectory() as folder:
                for shareable in (False, True):
                    result.save(path := Path(folder, "model"), shareable=shareable)
                    sizes.append(f"{path.stat().st_size / 1e6:.2f}")
                ours, theirs = (m.predict(table[:40], "linear") for m in (result, tg.load(path)))
            yield [name, *sizes, f"{(ours - theirs).abs().max():g}"]

    header = ["Stroke model", "Plain file, MB", "Shareable, MB", "Largest change in a prediction"]
    write_table("sharing-files", header, rows())


def speed() -> None:
    """Reading is what `predict` takes. The fit is timed on arrays that have been read."""

    def rows() -> Iterator[list[Any]]:
        table = soop_table()
        first, new = table[:-166], table[-166:]
        for side in (8, 4):
            model = tg.glm(f"{COVARIATES} + {FULL.format(side)}", first)
            model.fit()
            fit, result = timed(model.fit)
            reading = timed(lambda result=result: result.predict(new), 3)[0]
            row = [f"{side} mm", f"{len(result.params) - 3:,}", f"{reading:.1f} + {fit:.1f}"]
            for call in (result.replication_test, result.evaluate):
                seconds = timed(lambda call=call: str(call(new)), 3)[0]
                with Allocations() as memory:
                    call(new)
                row += [f"{seconds:.1f}", f"{memory.extra:.0f}"]
            yield row

    header = ["Cells", "Coefficients", "Reading + one fit, s", "`replication_test`, s", "MB"]
    write_table("replication-speed", [*header, "`evaluate`, s", "MB"], rows())


if __name__ == "__main__":
    tables = {"files": files, "members": members, "speed": speed}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("tables", nargs="*", default=list(tables))
    start()
    for name in parser.parse_args().tables:
        tables[name]()
