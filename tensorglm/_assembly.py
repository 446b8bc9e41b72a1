"""From a design to the problem that the solvers take. Nothing here reads X until it must."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from tensorglm._analysis.random_effects import require_estimable_effects
from tensorglm._analysis.record import Record
from tensorglm._analysis.rows import problem_of
from tensorglm._arrays import automatic
from tensorglm._arrays.bases.geometry import Geometry
from tensorglm._arrays.cohorts.derived import repeated
from tensorglm._arrays.passes.contractor import Contractor
from tensorglm._arrays.passes.scales import uneven_units
from tensorglm._arrays.prepare import Prepared, prepare, shared_scans, working_shape
from tensorglm._design.design import Design, DesignTerm
from tensorglm._design.terms import SEARCHES, TensorTerm
from tensorglm._fitting import Averaging, Known, Problem, Term, is_too_large
from tensorglm._likelihoods import Family
from tensorglm._limits import MAX_PARAMETERS, require_memory
from tensorglm._multilinear import expand
from tensorglm._penalties import NO_PENALTY, Penalty, ridge
from tensorglm._remarks import Remark
from tensorglm._structures import STRUCTURES, Point, Structure, build_structure
from tensorglm._structures.full import Full
from tensorglm._tables.columns import listing
from tensorglm._types import Array, Shape
from tensorglm.errors import DataWarning, InputError, LimitError, RankWarning, _warn


@dataclass(frozen=True)
class TermLayout:
    """One term as far as its options and the files' headers settle it."""

    term: DesignTerm
    spec: TensorTerm
    shape: tuple[int, ...]
    penalty: Penalty

    @classmethod
    def of(cls, term: DesignTerm) -> "TermLayout":
        spec = term.spec
        assert spec is not None
        penalty = spec.penalty if spec.penalty and spec.penalty.alpha != 0 else NO_PENALTY
        if spec.ranks == "cv" and not penalty:
            if spec.penalty:
                raise InputError(
                    f'ranks="cv" needs a penalty to fit full rank with, and {term.name!r} has '
                    f'{spec.penalty!r}. Leave the penalty out, or use ranks="auto".'
                )
            penalty = ridge()
        if penalty and penalty.on is None:
            target = "core" if spec.symmetric else STRUCTURES[spec.kind].default_target
            penalty = penalty._with(on=target)
        shape = working_shape(term.source, spec.basis)
        penalty._check(shape)
        if spec.symmetric:
            _require_even(penalty, shape, spec.symmetric, term.name)
        return cls(term, spec, shape, penalty)

    def structure(self, ranks: Any) -> tuple[Structure, str | None]:
        spec, name, penalty = self.spec, self.term.name, self.penalty
        *_, tied, kept = spec._reading
        diagonal = bool(
            tied and (kept or spec.basis is not None or _smoothing(penalty, self.shape))
        )
        return build_structure(spec.kind, ranks, self.shape, name, penalty.on, tied, diagonal)

    def at_ranks(self, ranks: Any) -> Structure:
        return self.structure(ranks)[0]

    @property
    def averaged(self) -> bool:
        return self.spec.kind == "tensor"

    def averaging(self, prepared: Prepared) -> Averaging:
        spec, geometry, possible = self.spec, prepared.geometry, list[int]()
        if isinstance(ordered := spec.ordered, str):
            # The functions of a basis other than cells need not lie in any order.
            spatial = automatic.spatial_modes(geometry.grid)
            ordered = tuple(d for d in spatial if geometry.after_cells[d] is None)
            possible = automatic.possibly_ordered(geometry.grid, geometry.tied)
        transforms: tuple[str, ...] = ()
        if "transform" in spec._automatic:
            transforms = automatic.suitable_transforms(prepared.cohort, geometry)
        possible = [mode for mode in possible if mode not in ordered and self.shape[mode] > 2]
        return Averaging(ordered, tuple(possible), transforms, "mask" in spec._automatic)


class Assembly:
    """A checked design. Its arrays are read when `problem` is first asked for."""

    def __init__(self, design: Design, family: Family) -> None:
        self.family = family
        self.design, self.without_terms = design, problem_of(design, family)
        self.layouts = [TermLayout.of(term) for term in design.terms]
        built = [p.structure(1 if p.spec.ranks in SEARCHES else p.spec.ranks) for p in self.layouts]
        self.structures = [structure for structure, _ in built]
        self._reductions = [note for _, note in built if note]
        for note in self._reductions:
            _warn(note, RankWarning)
        self.require_feasible(list(zip(self.layouts, self.structures, strict=True)))
        self._require_subjects()
        require_estimable_effects(design, self.without_terms)

    @cached_property
    def prepared(self) -> list[Prepared]:
        """The columns of an interaction share one reading."""
        read: dict[tuple[int, ...], Prepared] = {}
        calls = [(layout.term.source, *layout.spec._reading) for layout in self.layouts]
        for call in calls:
            if (key := tuple(map(id, call))) not in read:
                read[key] = prepare(*call)
        return [read[tuple(map(id, call))] for call in calls]

    @property
    def outdated(self) -> bool:
        """Whether arrays that an earlier fit used where they lay have been overwritten since."""
        return any(prepared.outdated for prepared in vars(self).get("prepared", ()))

    @property
    def scans(self) -> Array | None:
        """A code for each row's scan, if some subjects share one."""
        codes = shared_scans(self.prepared)
        return None if codes is None else codes.repeat(self.design.width)

    def shared_scan_doubt(self) -> str | None:
        """What to say, in the absence of clusters, if rows share a scan but no random effect."""
        codes, width = self.scans, self.design.width
        if codes is None:
            return None
        shared = np.bincount(codes)[codes] > width
        for block in self.without_terms.random:
            shared &= ~block.keeps_together(codes)
        if not shared.any():
            return None
        shared, codes = shared[::width], codes[::width]
        first = self.design.labels[codes == codes[shared.argmax()]]
        return Remark(
            f"{shared.sum():,} of the {len(codes):,} rows have the same scan as another",
            f", such as the rows {listing(list(first), 3)}",
            ". They are not independent, so standard errors and p-values are too small. Use "
            'cov_type="cluster" with cov_kwds={"groups": ...}, or a random effect such as '
            "(1 | subject).",
        )

    @property
    def geometries(self) -> list[Geometry]:
        return [prepared.geometry for prepared in self.prepared]

    @property
    def stated_penalties(self) -> list[Penalty]:
        return [layout.spec.penalty or NO_PENALTY for layout in self.layouts]

    @property
    def notes(self) -> list[str]:
        read = (note for prepared in self.prepared for note in prepared.notes)
        return list(dict.fromkeys([*self._reductions, *read, *self._unit_doubts]))

    @cached_property
    def _unit_doubts(self) -> list[str]:
        """A penalty shrinks all coefficients alike, and values in small units need large ones."""
        doubts = {}
        for layout, prepared in zip(self.layouts, self.prepared, strict=True):
            geometry, name = prepared.geometry, layout.term.source.name
            # The voxels of a volume share a unit, and the components of a basis rightly differ.
            first = 0 if geometry.affine is None else 3
            modes = [d for d, m in enumerate(geometry.after_cells) if m is None and d >= first]
            if layout.penalty and modes and (found := uneven_units(prepared.cohort, modes)):
                mode, spreads = found
                doubts[name] = (
                    f"Along mode {mode} of {name!r}, position {np.nanargmax(spreads)} varies "
                    f"{np.nanmax(spreads) / np.nanmin(spreads):.2g} times as much as position "
                    f"{np.nanargmin(spreads)}, so the penalty all but ignores the smaller. If they "
                    'are in different units, give the term transform="standardize".'
                )
        return list(doubts.values())

    @cached_property
    def problem(self) -> Problem:
        for doubt in self._unit_doubts:
            _warn(doubt, DataWarning)
        terms: list[Term] = []
        for layout, structure, prepared in zip(
            self.layouts, self.structures, self.prepared, strict=True
        ):
            penalty, multiplier = layout.penalty, layout.term.multiplier
            arrays = partial(_arrays, prepared, penalty, self.design.width)
            term = Term(
                layout.term.name,
                arrays(),
                structure,
                np.ones(len(self.design.rows)) if multiplier is None else multiplier,
                penalty,
                selected=layout.averaged
                or (layout.spec.ranks in SEARCHES and not structure.linear),
                candidates=layout.at_ranks if layout.spec.ranks == "cv" else None,
                relearn=arrays if prepared.learned else None,
                averaging=layout.averaging(prepared) if layout.averaged else None,
                stem=layout.term.stem,
            )
            if term.stem and terms and terms[-1].stem == term.stem:
                # The classes share their arrays, and whatever is learned from those.
                term = replace(terms[-1], name=term.name, multiplier=term.multiplier)
            terms.append(term)
        return self.without_terms.with_terms(terms)

    def require_feasible(self, terms: Sequence[tuple[TermLayout, Structure]]) -> None:
        rows, remedy = len(self.design.rows), "Use a basis to shrink the arrays, or lower ranks."
        terms = [(layout, structure) for layout, structure in terms if not layout.averaged]
        structures = [structure for _, structure in terms]
        # A full-rank ridge is solved among the subjects, or iteratively, if voxels are too many.
        spanned = [s.linear and bool(t.penalty) and t.penalty._quadratic for t, s in terms]
        sizes = [s.size for s, spans in zip(structures, spanned, strict=True) if not spans]
        size = self.design.exog.shape[1] + sum(sizes)
        if size > MAX_PARAMETERS:
            raise LimitError(
                f"The model has {size:,} parameters, and the limit is {MAX_PARAMETERS:,}. {remedy}"
            )
        # Several copies of the design and of the information are alive during a step.
        wide = (s.size for s, spans in zip(structures, spanned, strict=True) if spans)
        n = len(self.design.labels)
        size += sum(min(voxels, n + 1) for voxels in wide if not is_too_large(n, voxels))
        square = size if not all(s.linear for s in structures) else min(size, 2 * rows)
        needed = 40.0 * rows * size + 48.0 * square**2
        require_memory(needed, f"Fitting {size:,} parameters to {n:,} rows", remedy)

    def check_anchors(self, anchors: Any) -> None:
        """Refuse malformed anchors before the fit, by trying them on an arbitrary point."""
        names = [layout.term.name for layout in self.layouts]
        if isinstance(anchors, Mapping) and not set(anchors) <= set(names):
            raise InputError(f"anchors names {list(anchors)}, but the tensor terms are {names}.")
        for layout, structure in zip(self.layouts, self.structures, strict=True):
            wanted = (
                anchors.get(layout.term.name, "pivot") if isinstance(anchors, Mapping) else anchors
            )
            if isinstance(wanted, str) and wanted in ("pivot", "first"):
                continue
            if isinstance(wanted, str) or layout.spec.ranks in SEARCHES:
                raise InputError(
                    f"anchors={wanted!r} must be 'pivot', 'first' or, at fixed ranks, the rows."
                )
            entries = np.random.default_rng(0).standard_normal((1, structure.n_entries))
            structure, entries = structure.reported(entries, structure.point(entries[0]))
            structure.choose_anchors(structure.point(entries[0]), wanted)

    def starting_values(self, start: Any) -> list[Known] | None:
        """From an earlier result, or dense arrays by name or in order, on either grid."""
        if start is None:
            return None
        names = [layout.term.name for layout in self.layouts]
        if isinstance(start, Record):
            return [self._from_record(index, start) for index in range(len(names))]
        if not isinstance(start, Mapping):
            listed = [start] if isinstance(start, np.ndarray) else start
            if not isinstance(listed, Sequence) or len(listed) != len(names):
                raise InputError(
                    f"start must be an earlier result, or one array for each of the terms {names}."
                )
            start = dict(zip(names, listed, strict=True))
        if not set(start) <= set(names):
            raise InputError(f"start names {list(start)}, but the tensor terms are {names}.")
        return [
            self._from_dense(i, start[name]) if name in start else None
            for i, name in enumerate(names)
        ]

    def _from_record(self, index: int, record: Record) -> Known:
        term, names = self.problem.terms[index], [earlier.name for earlier in record.terms]
        if term.name not in names:
            return None
        position, estimate = names.index(term.name), record.estimate
        geometry, structure = record.terms[position].geometry, estimate.structures[position]
        same = geometry.same_coordinates(self.geometries[index]) and term.arrays.matrices is None
        if same and type(structure) is type(term.structure):
            return structure, structure.canonical(estimate.points[position], False)
        return self._from_dense(index, geometry.expand(estimate.dense(position)[None])[0])

    def _from_dense(self, index: int, given: Any) -> Known:
        geometry, term = self.geometries[index], self.problem.terms[index]
        array: Array = np.asarray(given)
        fits = array.shape in (geometry.shape, geometry.working_shape)
        if not fits or array.dtype.kind not in "biuf" or not np.isfinite(array).all():
            raise InputError(
                f"The start for {term.name!r} has shape {array.shape}; it must be finite numbers "
                f"of shape {geometry.shape}."
            )
        if not array.any():
            return None
        steps = [geometry.matrices] if array.shape == geometry.shape else []
        for matrices in (*steps, term.arrays.matrices or ()):
            array = expand(array, [None if m is None else np.linalg.pinv(m) for m in matrices])
        return Full(array.shape, array.shape), Point(array.astype(float), ())

    def _require_subjects(self) -> None:
        pairs = zip(self.layouts, self.structures, strict=True)
        sizes = [s.size for layout, s in pairs if not (layout.penalty or layout.averaged)]
        size = self.without_terms.unpenalised_size + sum(sizes)
        rows, n = len(self.design.labels), self.without_terms.response.n
        if n <= size < rows:
            raise InputError(
                f"freq_weights sum to {n:.6g}, which counts as the number of "
                f"subjects, and the model has {size:,} unpenalised parameters. Frequency weights "
                "count identical subjects: pass weights that are shares as var_weights=."
            )
        if rows < size or n <= size:
            remedy = "Use a basis to shrink the arrays, lower ranks, or a penalty such as ridge()."
            raise InputError(
                f"The model has {size:,} unpenalised parameters and only {rows:,} subjects; it "
                f"needs more subjects than parameters. {remedy if self.layouts else ''}".rstrip()
            )


def _smoothing(penalty: Penalty, shape: Shape) -> tuple[Array, ...] | None:
    return penalty._coordinates(shape, [None] * len(shape))


def _require_even(penalty: Penalty, shape: Shape, tied: tuple[int, int], name: str) -> None:
    """A penalty on a symmetric term must treat its two modes alike."""
    if penalty._levels_off and penalty.on == "all":
        raise InputError(
            f"{penalty!r} on every factor needs each to be scaled freely, and two modes of "
            f"{name!r} share one. Use on='core', or lasso()."
        )
    matrices = _smoothing(penalty, shape)
    a, b = tied
    if matrices and b < len(shape) and not np.array_equal(matrices[a], matrices[b]):
        raise InputError(
            f"{name!r} is symmetric in modes {tied}, so {penalty!r} must smooth both or neither."
        )


def _arrays(
    prepared: Prepared, penalty: Penalty, width: int, train_rows: Array | None = None
) -> Contractor:
    """In the coordinates that the penalty acts on, which depend on a basis that is learned."""
    if train_rows is not None:
        prepared = prepared.relearned(train_rows[::width] // width)
    matrices = penalty._coordinates(prepared.geometry.working_shape, prepared.geometry.matrices)
    return Contractor(repeated(prepared.cohort, width), matrices)
