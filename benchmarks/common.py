"""What the benchmarks share: signals, timing, memory, tables and the stroke cohort."""

import os
import platform
import re
import tempfile
import threading
import time
import tracemalloc
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

import tensorglm as tg

ROOT = Path(__file__).resolve().parents[1]
#: A table of measurements in the manual. The checksum shows that nobody has edited its text.
TABLE = re.compile(
    r"<!-- table: (?P<name>\S+) -->(?P<text>(?:(?!<!-- table: ).)*?)"
    r"<!-- end of table(?:: (?P<checksum>\w+))? -->",
    re.DOTALL,
)


def random_tucker(shape: Sequence[int], ranks: Sequence[int], rng: np.random.Generator) -> Any:
    """As in Li, Zhou and Li: a core and factors of independent standard normals."""
    array = rng.standard_normal(ranks)
    for mode, (length, rank) in enumerate(zip(shape, ranks, strict=True)):
        factor = rng.standard_normal((length, rank))
        array = np.moveaxis(np.tensordot(factor, array, (1, mode)), 0, mode)
    return array


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median time in seconds, and the last value."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        value = function()
        times.append(time.perf_counter() - began)
    return float(np.median(times)), value


class Allocations:
    """The peak in MB, as `extra`, of what Python and numpy allocate within the block."""

    def __enter__(self) -> "Allocations":
        tracemalloc.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.extra = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()


class PeakMemory:
    """Resident memory in MB, sampled every 5 ms: `peak`, and `extra` over the start."""

    def __enter__(self) -> "PeakMemory":
        self._process, self._done = psutil.Process(), threading.Event()
        self.start = self.peak = self._process.memory_info().rss / 1e6
        self._thread = threading.Thread(target=self._watch)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()
        self.extra = self.peak - self.start

    def _watch(self) -> None:
        while not self._done.wait(0.005):
            self.peak = max(self.peak, self._process.memory_info().rss / 1e6)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Print Markdown, a row at a time as they are computed, and return the whole of it."""

    def line(row: Sequence[Any]) -> str:
        if len(row) != len(header):
            raise ValueError(f"The table has {len(header)} columns, but {row} has {len(row)}.")
        cells = (re.sub(r"\\?\|", r"\\|", " ".join(str(cell).split())) for cell in row)
        return "| " + " | ".join(cells) + " |"

    lines = [line(header), "|" + "---|" * len(header)]
    print("", *lines, sep="\n", flush=True)
    for row in rows:
        lines.append(line(row))
        print(lines[-1], flush=True)
    return "\n".join(lines)


def write_table(name: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table, and put it in the manual after each `<!-- table: name -->`."""
    # The pages are found before the rows are computed and read after, since that may take hours.
    marked = [
        page
        for page in pages()
        if any(table["name"] == name for table in TABLE.finditer(page.read_text("utf-8")))
    ]
    if not marked:
        raise LookupError(f"No page has <!-- table: {name} --> followed by <!-- end of table -->.")
    text = print_table(header, rows)
    new = f"<!-- table: {name} -->\n\n{text}\n\n<!-- end of table: {checksum(text)} -->"
    for page in marked:
        whole = TABLE.sub(lambda t: new if t["name"] == name else t[0], page.read_text("utf-8"))
        page.write_text(whole, "utf-8")


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def checksum(text: str) -> str:
    return f"{zlib.crc32(text.strip().encode()):08x}"


def start() -> None:
    """Name the machine, and silence warnings, which the tables would drown in."""
    warnings.simplefilter("ignore", tg.TensorGLMWarning)
    print(f"{platform.machine()}, {os.cpu_count()} cores, numpy {np.__version__}")


def shared() -> Path:
    return Path(os.environ.get("TENSORGLM_SHARED", "../shared"))


def soop_table() -> pd.DataFrame:
    """The 906 patients of the Stroke Outcome Optimization Project with a map, score and age."""
    folder = shared() / "data" / "soop"
    table = tg.read_table(folder / "participants.tsv", missing=["89+"])
    pattern = str(folder / "NIfTI" / "bwsr{participant_id}_lesion.nii.gz")
    table["lesion"] = tg.image_paths(table, pattern, missing="drop")
    return table.dropna(subset=["nihss", "age", "lesion"]).reset_index(drop=True)


@cache
def soop_at_8mm() -> dict[str, Any]:
    """The cohort with its maps averaged over 8 mm cubes, kept in the temporary folder."""
    table, kept = soop_table(), Path(tempfile.gettempdir()) / "tensorglm-soop-8mm.npy"
    if not kept.exists():
        averages = [np.eye(-(-p // 8))[np.arange(p) // 8] / 8 for p in (157, 189, 136)]
        np.save(kept, np.asarray(tg.downsize(table["lesion"], averages)))
    img = np.load(kept)
    columns = {name: table[name].to_numpy() for name in ("nihss", "age", "sex")}
    return columns | {"img": img, "size": np.cbrt(512 * img.sum(axis=(1, 2, 3)))}


@cache
def real_images(name: str) -> Any:
    """SOOP's lesion maps at 16 mm, or the arrays of EEG, HCP or Sugar."""
    if name == "SOOP":
        return soop_at_8mm()["img"][..., :16].reshape(-1, 10, 2, 12, 2, 8, 2).mean(axis=(2, 4, 6))
    return np.load(shared() / "data" / name.lower() / f"{name.lower()}.npz")["X"].astype(float)
