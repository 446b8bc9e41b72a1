"""What --cv, --association and --atlas add to a fit: does the image help, and where?"""

import textwrap
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import tensorglm as tg
from tensorglm._arrays.io.atlases import opened, read_atlas
from tensorglm._cli.messages import tell
from tensorglm._cli.output import as_csv
from tensorglm._reporting.association import TWO_ANSWERS
from tensorglm._tables.lookup import names_of

#: The files that these options may have left in the folder.
PATTERNS: tuple[str, ...] = (
    "regions.csv",
    "region_groups.csv",
    "regions_*.n*",
    "cross_validation*.csv",
)
PATTERNS += ("association_*",)


class Questions:
    """Faults in the options are found before the fit. Later ones are kept, so as not to lose it."""

    def __init__(self, args: Namespace) -> None:
        if args.atlas_names and not args.atlas:
            raise tg.InputError("--atlas-names names the labels of an atlas. Give --atlas too.")
        if (args.power or args.cv_groups) and not args.cv:
            raise tg.InputError(
                "--power and --cv-groups belong to a cross-validation. Give --cv too."
            )
        if args.region_test and not args.atlas:
            raise tg.InputError("--region-test tests the regions of an atlas. Give --atlas too.")
        self._args, self._atlas = args, args.atlas and _atlas(args.atlas)
        if args.atlas_names and not Path(args.atlas_names).expanduser().is_file():
            raise tg.InputError(f"--atlas-names {args.atlas_names} does not exist. Check the path.")
        self._atlases: dict[str, Any] = {}
        self._names: dict[int, str] | None = None
        self.associations: dict[str, tg.AssociationResults] = {}
        self.regions: dict[str, tg.RegionResults] = {}
        self.cross_validation: tg.CrossValidation | None = None
        self._plan: list[str] = []
        self.faults: list[str] = []

    def check(self, model: tg.TensorGLM) -> None:
        """Bring the atlas onto each term's grid, which the headers give."""
        terms, refusals = model._assembly.design.terms, {}
        if not terms and (self._args.atlas or self._args.cv):
            raise tg.InputError("--atlas and --cv need a tensor term in the formula.")
        if self._args.cv_groups:
            model._assembly.design.column(self._args.cv_groups)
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
                folds, groups = self._args.cv, self._args.cv_groups
                self.cross_validation = result.model.cross_validate(folds, groups=groups, **options)
                if self._args.power:
                    self._plan = [_planned(self.cross_validation, self._args.power)]
            except tg.TensorGLMError as error:
                self.faults.append(f"There is no cross-validation. {error}")
        for name, term in result.tensors.items() if self._args.association != "none" else ():
            say(f"Mapping the association of {name}")
            named = (
                {"atlas": self._atlases[name], "names": self._names}
                if name in self._atlases
                else {}
            )
            try:
                self.associations[name] = term.association(self._args.association, **named)
            except tg.TensorGLMError as error:
                tell("warning", f"{name!r} has no association map. {error}")
        test = self._args.region_test or "mean"
        for name, atlas in self._atlases.items():
            say(f"Testing the regions of {name}")
            try:
                self.regions[name] = result.tensors[name].regions(atlas, self._names, test=test)
            except tg.TensorGLMError as error:
                self.faults.append(f"The regions of {name!r} were not tested. {error}")

    def texts(self) -> list[str]:
        where = [f"What goes with the outcome?\n{each}" for each in self.associations.values()]
        where += [f"What matters beside the rest?\n{each}" for each in self.regions.values()]
        if self.associations and self.regions:
            where.insert(0, textwrap.fill(f"Where is the effect? {TWO_ANSWERS}", 78))
        return [str(each) for each in (self.cross_validation, *self._plan, *where) if each]

    def methods(self) -> list[str]:
        tests: list[Any] = [*self.associations.values(), *self.regions.values()]
        return [each.methods() for each in tests]

    def for_report(self) -> dict[str, Any]:
        return {
            "association": list(self.associations.values()),
            "regions": list(self.regions.values()),
            "cross_validation": self.cross_validation,
        }

    def write(self, stems: Mapping[str, str], stage: Callable[[str], Path]) -> Iterator[str]:
        """Yield the name of each file as it is written."""
        for name, frame in self._tables().items():
            stage(name).write_text(as_csv(frame), encoding="utf-8")
            yield name
        maps: list[tuple[str, Any, str]] = []
        for term, found in self.associations.items():
            stem = f"association_{stems[term]}"
            stage(f"{stem}.csv").write_text(as_csv(found.table.reset_index()), encoding="utf-8")
            yield f"{stem}.csv"
            maps += [(stem, found, "statistic"), (f"{stem}_adjusted", found, "adjusted")]
        for term, regions in self.regions.items():
            stem = f"regions_{stems[term]}"
            maps += [(stem, regions, "effect")] * (self._args.region_test != "any")
            maps.append((f"{stem}_named", regions, "named"))
        for stem, source, which in maps:
            if source._found.geometry.affine is None:
                np.save(stage(name := f"{stem}.npy"), source.to_array(which))
            else:
                source.to_nifti(which, stage(name := f"{stem}.nii.gz"))
            yield name

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {}
        if (held_out := self.cross_validation) is not None:
            intervals = held_out.conf_int().rename(index="difference_{}".format)
            scores = pd.concat([held_out.scores, intervals])
            tables["cross_validation.csv"] = scores.reset_index(names="score")
            if self._args.family == "multinomial":
                tables["cross_validation_confusion.csv"] = held_out.confusion_matrix.reset_index()
            if self._args.cv_groups:
                tables["cross_validation_groups.csv"] = held_out.by_group.reset_index(names="group")
        if self.regions:
            tables["regions.csv"] = _by_term({k: v.table for k, v in self.regions.items()})
            groups = _by_term({k: v.groups for k, v in self.regions.items()})
            groups[["labels", "names"]] = groups[["labels", "names"]].map(_joined)
            tables["region_groups.csv"] = groups
        return tables


def _planned(scores: tg.CrossValidation, power: float) -> str:
    size, least, most = scores.sample_size(power)
    if np.isinf(most):
        return (
            f"No size of replication can be promised a power of {power:g}: the effect may be zero."
        )
    return (
        f"A replication with a power of {power:g} needs about {size:,.0f} subjects "
        f"(95% interval {least:,.0f} to {most:,.0f})."
    )


def _atlas(given: str) -> Any:
    """A number of parcels, unless a file has that name."""
    parcels = given.isdecimal() and not Path(given).exists()
    return int(given) if parcels else opened(given, "atlas")


def _by_term(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(frames, names=["term"]).reset_index(level="term")


def _joined(items: Sequence[Any]) -> str:
    return "; ".join(map(str, items))
