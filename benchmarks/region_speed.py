"""The stroke tutorial's one command beside a plain loop, and the growth of `term.regions`.

python benchmarks/region_speed.py [command] [growth] [any]
"""

import re
import resource
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import PeakMemory, print_table, shared, soop_at_8mm, start, timed, write_table
from region_studies import stroke_cohort
from scaling import in_a_new_process
from soop import plain_loop

import tensorglm as tg


def command_row() -> list[str]:
    """The command is taken from the tutorial itself, and runs as a user's would."""
    page = (Path(__file__).parents[1] / "docs" / "stroke.md").read_text("utf-8")
    words = shlex.split(re.findall(r"```bash\n(.*?)```", page, re.DOTALL)[0].replace("\\\n", ""))
    study = shared() / "data" / "soop"
    table = tg.read_table(study / "participants.tsv")
    paths = tg.image_paths(
        table, f"{study}/NIfTI/bwsr{{participant_id}}_lesion.nii.gz", missing="drop"
    )
    paths = paths[table[["nihss", "age"]].notna().all(axis=1)].dropna()
    for path in paths:
        Path(path).read_bytes()  # into the system's cache, for both
    loop = timed(lambda: plain_loop(paths))[0]
    with tempfile.TemporaryDirectory() as out:
        words[words.index("--out") + 1] = out
        line = [sys.executable, "-m", *words]
        whole = timed(lambda: subprocess.run(line, cwd=study, check=True, capture_output=True))[0]
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6
    return [str(len(paths)), f"{whole:.1f}", f"{loop:.1f}", f"{whole / loop:.1f}", f"{peak:.0f}"]


def growth_row(n: int, side: int) -> list[str]:
    """Cubes cut into 27 regions, one of which matters."""
    rng, thirds = np.random.default_rng(0), np.arange(side) * 3 // side
    atlas = 1 + 9 * thirds[:, None, None] + 3 * thirds[:, None] + thirds
    x = rng.standard_normal((n, side, side, side), dtype="f4")
    signal = x[:, atlas == 14].mean(axis=1)
    data = {"x": x, "y": signal / signal.std() + rng.standard_normal(n)}
    model = tg.glm("y ~ tucker(x, 1, penalty=ridge(1))", data)
    term = model.fit(n_starts=1).tensors["x"]
    with PeakMemory() as memory:
        seconds, found = timed(lambda: term.regions(atlas))
    assert found.table["adjusted"][13] < 0.05
    return [str(n), f"{side}³", f"{seconds:.1f}", f"{x.nbytes / 1e6:.0f}", f"{memory.extra:.0f}"]


def any_row() -> list[str]:
    """The stroke study at 8 mm. The test for any pattern includes the term test, as its root."""
    atlas, seconds = stroke_cohort(8)[1], []
    for test in ("mean", "mean", "any"):  # the first run imports what both need
        model = tg.glm("nihss ~ age + size + tucker(img, 1, penalty=ridge(1))", soop_at_8mm())
        term = model.fit(n_starts=1).tensors["img"]
        took, found = timed(lambda term=term, test=test: term.regions(atlas, test=test))
        seconds.append(took)
    print(found)
    times = [*seconds[1:], seconds[2] / seconds[1]]
    return [str(len(found.table)), *(f"{value:.1f}" for value in times)]


if __name__ == "__main__":
    start()
    parts = sys.argv[1:] or ["command", "growth", "any"]
    if "any" in parts:
        write_table("speed-regions-any", ["Regions", "Mean (s)", "Any (s)", "Ratio"], [any_row()])
    if "command" in parts:
        header = ["Files", "Command (s)", "Plain loop (s)", "Ratio", "Peak MB"]
        write_table("speed-command", header, [command_row()])
    if "growth" in parts:
        rows = (in_a_new_process(growth_row, *case) for case in [(500, 24), (5000, 24), (500, 52)])
        print_table(["n", "Array", "Seconds", "X (MB)", "Beyond X (MB)"], rows)
