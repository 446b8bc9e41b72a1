"""The command's options and its help, which must not wait for any library to be imported."""

import argparse
from typing import Any

from tensorglm._version import __version__

FAMILIES = (
    "gaussian",
    "binomial",
    "poisson",
    "gamma",
    "inverse_gaussian",
    "negative_binomial",
    "ordinal",
    "multinomial",
    "cox",
)
#: The names of the links' classes in statsmodels.
LINKS = {
    "identity": "Identity",
    "log": "Log",
    "logit": "Logit",
    "probit": "Probit",
    "cloglog": "CLogLog",
    "loglog": "LogLog",
    "logc": "LogC",
    "cauchy": "Cauchy",
    "sqrt": "Sqrt",
    "inverse": "InversePower",
    "inverse_squared": "InverseSquared",
}

_REPEATED: dict[str, Any] = {"action": "append", "default": []}
_FIT = """\
  tensorglm fit people.tsv 'score ~ age + tensor(img)' \\
      --image 'img=scans/{id}.nii.gz' --atlas atlas.nii.gz --atlas-names atlas.txt \\
      --cv 5 --out results
  tensorglm fit people.xlsx 'group ~ age + tucker(img, ranks=2, penalty=ridge())' \\
      --image 'img=scans/{id}.nii.gz' --family binomial --event patient \\
      --missing unknown --drop-missing-files --out results
"""
_PREDICT = """\
  tensorglm predict results/model.tgm new.csv --image 'img=new/{id}.nii.gz' --out predicted.csv
"""
_REPLICATE = """\
  tensorglm replicate results/model.tgm site2.csv --image 'img=site2/{id}.nii.gz' \\
      --evaluation site2
"""
_META = """\
  tensorglm meta site2 site3 site4 --out pooled
"""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "tensorglm",
        description="Generalised linear models on images: Tucker and CP tensor regression.",
        **_help(_FIT + _PREDICT + _REPLICATE + _META),
    )
    parser.add_argument("--version", action="version", version=f"tensorglm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, examples: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, **_help(examples))
        if name != "fit":
            sub.add_argument("model", help="a saved model, such as the model.tgm that fit writes")
        sub.add_argument(
            "table", help="a file with one row for each subject, such as CSV, xlsx or Stata"
        )
        sub.add_argument("-q", "--quiet", action="store_true", help="show no progress")
        _table_options(sub)
        return sub

    _fit_options(
        command("fit", "fit a model; write its summary, maps and report, and save it", _FIT)
    )

    add = command("predict", "predict new subjects from a saved model", _PREDICT).add_argument
    add("-o", "--out", metavar="FILE", help="a CSV file to write (default: standard output)")
    keep = "a column to copy to the output, beside those in the image patterns; repeatable"
    add("--keep", metavar="COLUMN", help=keep, **_REPEATED)
    add("--linear", action="store_true", help="give the linear predictor, not the mean")

    replicate = command("replicate", "test a saved model's effect in a new study", _REPLICATE)
    replicate.add_argument("-o", "--out", metavar="FILE", help="a CSV file to write as well")
    replicate.add_argument("--term", help="the tensor term to test (default: each in turn)")
    add = replicate.add_argument_group("evaluation").add_argument
    add(
        "--evaluation",
        metavar="FOLDER",
        help="score the model, and write a report and a small file for meta",
    )
    add("--groups", metavar="COLUMN", help="score each of COLUMN's groups, such as sites, as well")
    add(
        "--fingerprint", metavar="HASH", help="stop unless the model's fingerprint starts with HASH"
    )
    _covariance_options(replicate)

    purpose = "pool the evaluations of several studies"
    add = commands.add_parser(
        "meta", help=purpose, description=purpose, **_help(_META)
    ).add_argument
    add(
        "studies",
        nargs="+",
        help="what replicate --evaluation wrote: the folders or their JSON files",
    )
    add("--names", nargs="+", metavar="NAME", default=[], help="one for each study")
    add("-o", "--out", metavar="FOLDER", help="where to write the table and the forest plot")
    return parser


def _help(examples: str) -> dict[str, Any]:
    return {
        "epilog": f"examples:\n{examples}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }


def _table_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("images and table").add_argument
    add(
        "--image",
        metavar="NAME=PATTERN",
        type=_image,
        help="the files of the formula's NAME, with columns in braces: 'img=scans/{id}.nii.gz'; "
        "or one 4-D image in the table's order; repeatable",
        **_REPEATED,
    )
    add("--drop-missing-files", action="store_true", help="leave out rows whose file is absent")
    add("--missing", metavar="VALUE", help="read VALUE as missing; repeatable", **_REPEATED)
    add(
        "--missing-in", nargs=2, metavar=("COLUMN", "VALUE"), help="in one column only", **_REPEATED
    )
    add(
        "--recode",
        nargs=3,
        metavar=("COLUMN", "OLD", "NEW"),
        help="replace a value, as in --recode age 89+ 90; repeatable",
        **_REPEATED,
    )
    add("--text", metavar="COLUMN", help="keep COLUMN as text; repeatable", **_REPEATED)
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--encoding", help="such as cp1250, for text with no byte-order mark")
    add("--sep", type=_separator, help="the character between cells, or 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, '.' or ','")
    add("--header", type=int, metavar="LINE", help="the line that holds the names, from 1")


def _fit_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("formula", help="such as 'score ~ age + tensor(img)'")
    parser.add_argument("-o", "--out", metavar="FOLDER", required=True, help="where to write")
    parser.add_argument(
        "--save-random-effects",
        action="store_true",
        help="keep each group's estimated effect in the saved model, and write them as CSV",
    )
    parser.add_argument(
        "--shareable",
        action="store_true",
        help="leave out of the saved model whatever could give back a subject",
    )
    add = parser.add_argument_group("model").add_argument
    add(
        "--family",
        choices=FAMILIES,
        default="gaussian",
        metavar="NAME",
        help=f"{', '.join(FAMILIES)} (default: gaussian)",
    )
    add("--link", choices=LINKS, metavar="NAME", help=f"{', '.join(LINKS)} (default: the family's)")
    add("--event", metavar="LEVEL", help="the level of a two-level response that counts as 1")
    add("--reference", metavar="LEVEL", help="the class that the others are compared with")
    add("--offset", metavar="COLUMN", help="added to the linear predictor")
    add("--exposure", metavar="COLUMN", help="its logarithm is added to the linear predictor")
    add("--freq-weights", metavar="COLUMN", help="how many subjects each row stands for")
    add("--var-weights", metavar="COLUMN", help="inverse variances")
    add("--subset", metavar="COLUMN", help="use only the rows where COLUMN is true")
    add("--scale", type=_scale, help="X2 (quasi-Poisson or quasi-binomial), dev, or a number")
    _covariance_options(parser)

    add = parser.add_argument_group("fitting").add_argument
    add(
        "--tune",
        choices=["cv", "loo", "gcv", "reml", "bic"],
        help="how a penalty without alpha is tuned",
    )
    add("--bias-reduction", action="store_true", help="Firth's correction, for small samples")
    add("--starts", type=int, metavar="N", help="the number of starts (default: as needed)")
    add("--maxiter", type=int, metavar="N", help="the most steps from each start")
    add("--seed", type=int, default=0, help="for random starts and folds (default: 0)")
    add("--jobs", type=int, metavar="N", help="threads (default: every core)")

    add = parser.add_argument_group("does the image help, and where?").add_argument
    add("--cv", type=_folds, metavar="K", help="cross-validate the whole fit in K folds")
    plan = "with --cv, the size of a replication that has this power"
    add("--power", type=_power, metavar="P", help=plan)
    add("--cv-groups", metavar="COLUMN", help="hold out COLUMN's groups whole, and score each")
    mapped = "how to correct the map of what goes with the outcome (default: voxel)"
    add("--association", default="voxel", choices=["voxel", "cluster", "tfce", "none"], help=mapped)
    add("--atlas", metavar="FILE", help="test the regions of a label image, or so many parcels")
    tested = "whether a region's mean matters beside the rest (default), or any pattern in it"
    add("--region-test", choices=["mean", "any"], help=tested)
    add("--atlas-names", metavar="FILE", help="the atlas's lookup file: text, FreeSurfer's or XML")

    add = parser.add_argument_group("report").add_argument
    under = "an image to draw the maps over, 'mni' or 'none' (default: MNI if the headers suit it)"
    add("--background", metavar="FILE", help=under)
    add("--threshold", type=float, metavar="P", help="show voxels whose adjusted p is at most P")
    add("--adjust", default="max-z", type=_adjust, help="max-z (default), holm, fdr_bh, or none")


def _covariance_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("standard errors").add_mutually_exclusive_group().add_argument
    add("--cluster", metavar="COLUMN", help="robust to dependence within COLUMN's groups")
    add("--robust", choices=["HC0", "HC1", "HC3"], help="robust to unequal variances")


def _image(text: str) -> tuple[str, str]:
    name, _, pattern = text.partition("=")
    if not name.strip() or not pattern:
        raise argparse.ArgumentTypeError(
            f"{text!r} must be the formula's name for the images, '=', and their pattern, as in "
            "'img=scans/{id}.nii.gz'"
        )
    return name.strip(), pattern


def _folds(text: str) -> int:
    if not text.isdecimal() or int(text) < 2:
        raise argparse.ArgumentTypeError(f"{text!r} must be a number of folds, such as 5")
    return int(text)


def _power(text: str) -> float:
    if not isinstance(value := _scale(text), float) or not 0.05 < value < 1:
        raise argparse.ArgumentTypeError(f"{text!r} must lie between 0.05 and 1, such as 0.8")
    return value


def _separator(text: str) -> str:
    return {"tab": "\t", r"\t": "\t", "space": r"\s+"}.get(text, text)


def _scale(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _adjust(text: str) -> str | None:
    from statsmodels.stats.multitest import multitest_alias

    if text not in ("max-z", "none", *multitest_alias):
        raise argparse.ArgumentTypeError(
            f"{text!r} must be max-z, none, or a method of statsmodels' multipletests, such as holm"
        )
    return None if text == "none" else text
