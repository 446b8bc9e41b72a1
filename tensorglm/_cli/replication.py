"""What replicate --evaluation and meta write."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import pandas as pd

import tensorglm as tg
from tensorglm._cli.output import as_csv, folder, staging
from tensorglm._reporting.canvas import as_png, off_screen
from tensorglm._results.meta import EVALUATION_FILE


def write_evaluation(found: tg.Evaluation, stage: Callable[[str], Path]) -> None:
    found.to_json(stage(EVALUATION_FILE))
    stage("evaluation.txt").write_text(f"{found}\n\n{found.methods()}\n", encoding="utf-8")
    found.report(stage("report.html"))


def meta(args: Namespace) -> None:
    if args.names and len(args.names) != len(args.studies):
        raise tg.InputError(f"--names has {len(args.names)} names for {len(args.studies)} studies.")
    if len(set(args.names)) < len(args.names):
        raise tg.InputError("--names gives two studies the same name.")
    paths = [Path(each) for each in args.studies]
    pooled = tg.meta(dict(zip(args.names, paths, strict=True)) if args.names else paths)
    if args.out:
        low, high = pooled.conf_int()
        mean = {"effect": pooled.effect, "sd": pooled.sd, "conf_low": low, "conf_high": high}
        mean |= {"pvalue": pooled.pvalue, "tau2": pooled.tau2, "i2": pooled.i2}
        table = pd.concat([pooled.table, pd.DataFrame(mean, ["mean"])]).reset_index(names="study")
        with folder(args.out) as out, staging(args.studies) as stage, off_screen():
            stage(out / "meta.txt").write_text(
                f"{pooled}\n\n{pooled.methods()}\n", encoding="utf-8"
            )
            stage(out / "meta.csv").write_text(as_csv(table), encoding="utf-8")
            stage(out / "forest.png").write_bytes(as_png(pooled.plot()))
    print(pooled)
