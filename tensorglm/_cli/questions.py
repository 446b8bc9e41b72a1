"""What --cv and --atlas add to a fit: does the image help, and where is its effect?"""

from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tensorglm as tg
from tensorglm._arrays.io.atlases import read_atlas
from tensorglm._arrays.io.resampling import opened
from tensorglm._cli.messages import tell
from tensorglm._cli.output import as_csv
from tensorglm._tables.lookup import names_of

#: The files that either option may have left in the folder.
PATTERNS = ("regions.csv", "region_groups.csv", "regions_*.n*", "cross_validation.csv")


class Questions:
    """Faults in the options are found before the fit. Later ones are kept, so as not to lose it."""

    def __init__(self, args: Namespace) -> None:
        if args.atlas_names and not args.atlas:
            raise tg.InputError("--atlas-names names the labels of an atlas. Give --atlas too.")
        self._args, self._atlas = args, args.atlas and _atlas(args.atlas)
        if args.atlas_names and not Path(args.atlas_names).expanduser().is_file():
            raise tg.InputError(f"--atlas-names {args.atlas_names} does not exist. Check the path.")
        self._atlases: dict[str, Any] = {}
        self._names: dict[int, str] | None = None
        self.regions: dict[str, tg.RegionResults] = {}
        self.cross_validation: tg.CrossValidation | None = None
        self.faults: list[str] = []

    def check(self, model: tg.TensorGLM) -> None:
        """Bring the atlas onto each term's grid, which the headers give."""
        terms, refusals = model._assembly.design.terms, {}
        if not terms and (self._args.atlas or self._args.cv):
            raise tg.InputError("--atlas and --cv need a tensor term in the formula.")
        for term in terms if self._args.atlas else ():
            try:
                parcels = isinstance(self._atlas, int)
                atlas = self._atlas if parcels else read_atlas(self._atlas, term.source.grid)
                self._atlases[term.name] = atlas
            except tg.InputError as error:
                refusals[term.name] = error
        if refusals and not self._atlases:
            raise refusals[terms[0].name]
        for name, refusal in refusals.items():
            tell("warning", f"The regions of {name!r} are not tested. {refusal}")
        if self._args.atlas_names:
            first = next(iter(self._atlases.values()))
            labels = range(1, first + 1) if isinstance(first, int) else first.labels
            self._names = names_of(self._args.atlas_names, labels)

    def answer(
        self, result: tg.TensorGLMResults, options: Mapping[str, Any], say: Callable[[str], None]
    ) -> None:
        if self._args.cv:
            say(f"Cross-validating in {self._args.cv} folds")
            try:
                self.cross_validation = result.model.cross_validate(self._args.cv, **options)
            except tg.TensorGLMError as error:
                self.faults.append(f"There is no cross-validation. {error}")
        for name, atlas in self._atlases.items():
            say(f"Testing the regions of {name}")
            try:
                self.regions[name] = result.tensors[name].regions(atlas, self._names)
            except tg.TensorGLMError as error:
                self.faults.append(f"The regions of {name!r} were not tested. {error}")

    def texts(self) -> list[str]:
        return [str(each) for each in (self.cross_validation, *self.regions.values()) if each]

    def methods(self) -> list[str]:
        return [each.methods() for each in self.regions.values()]

    def for_report(self) -> dict[str, Any]:
        return {"regions": list(self.regions.values()), "cross_validation": self.cross_validation}

    def write(self, stems: Mapping[str, str], stage: Callable[[str], Path]) -> Iterator[str]:
        """Yield the name of each file as it is written."""
        for name, frame in self._tables().items():
            stage(name).write_text(as_csv(frame), encoding="utf-8")
            yield name
        for term, regions in self.regions.items():
            placed = regions._found.geometry.affine is not None
            for which, ending in (("effect", ""), ("named", "_named")):
                name = f"regions_{stems[term]}{ending}{'.nii.gz' if placed else '.npy'}"
                if placed:
                    regions.to_nifti(which, stage(name))
                else:
                    np.save(stage(name), regions.to_array(which))
                yield name

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {}
        if (held_out := self.cross_validation) is not None:
            intervals = held_out.conf_int().rename(index="difference_{}".format)
            scores = pd.concat([held_out.scores, intervals])
            tables["cross_validation.csv"] = scores.reset_index(names="score")
        if self.regions:
            tables["regions.csv"] = _by_term({k: v.table for k, v in self.regions.items()})
            groups = _by_term({k: v.groups for k, v in self.regions.items()})
            groups[["labels", "names"]] = groups[["labels", "names"]].map(_joined)
            tables["region_groups.csv"] = groups
        return tables


def _atlas(given: str) -> Any:
    """A number of parcels, unless a file has that name."""
    parcels = given.isdecimal() and not Path(given).exists()
    return int(given) if parcels else opened(given, "atlas")


def _by_term(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(frames, names=["term"]).reset_index(level="term")


def _joined(items: Sequence[Any]) -> str:
    return "; ".join(map(str, items))
