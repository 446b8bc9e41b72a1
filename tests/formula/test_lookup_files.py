"""The names of regions, in the forms that atlases ship them in."""

import gzip

import pandas as pd
import pytest

import tensorglm as tg
from tensorglm._tables.lookup import names_of

LABELS = [1, 2, 3]
NAMES = ["Area 4 left", "Area 4 right", "Pole"]
FSL = """<?xml version="1.0" encoding="ISO-8859-1"?>
<atlas><header><type>{}</type></header><data>{}</data></atlas>"""


def fsl(kind, first, names=NAMES):
    entries = (f'<label index="{i}" x="1">{name}</label>' for i, name in enumerate(names, first))
    return FSL.format(kind, "\n".join(entries))


FILES = {
    "bars": "1|A4L|Area 4 left|1\n2|A4R|Area 4 right|2\n3|P|Pole|1\n",
    "bids": "index\tname\tcolor\n1\tArea 4 left\t#ff0000\n2\tArea 4 right\t#00ff00\n"
    "3\tPole\t#0000ff",
    "name before a longer lobe": "id,name,lobe\n1,Area 4 left,The frontal lobe\n"
    "2,Area 4 right,The frontal lobe\n3,Pole,The temporal lobe\n",
    "row numbers": ",roi,nr\n0,Area 4 left,1\n1,Area 4 right,2\n2,Pole,3\n",
    "two columns of numbers": "order;label;name\n1;3;Pole\n2;1;Area 4 left\n3;2;Area 4 right",
    "label last": "A4L\tArea 4 left\t1\r\nA4R\tArea 4 right\t2\r\nP\tPole\t3\r\n",
    "spaces": "0 Background\n1 Area 4 left\n2 Area 4 right\n3 Pole\n",
    "spaces and a code": "1 Area 4 left 2001\n2 Area 4 right 2002\n3 Pole 2101\n",
    "itk-snap": '# IDX -R- -G- -B-\n 1 255 0 0 1 1 1 "Area 4 left"\n'
    ' 2 0 255 0 1 1 1 "Area 4 right"\n 3 0 0 255 1 1 1 "Pole"\n',
    "title": "My atlas\n\nlabel,name\n1.0,Area 4 left\n2.0,Area 4 right\n3.0,Pole\n",
    "names alone": "Area 4 left\nArea 4 right\nPole\n",
    "json": '{"1": "Area 4 left", "2": "Area 4 right", "3": "Pole"}',
    "fsl probabilities": fsl("Probabilistic", 0),
    "fsl labels": fsl("Label", 1),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", FILES)
def test_forms(form, encoding, tmp_path):
    (tmp_path / "names").write_bytes(FILES[form].encode(encoding))
    assert names_of(tmp_path / "names", LABELS) == dict(zip(LABELS, NAMES, strict=True))


@pytest.mark.parametrize(
    "content, names",
    [
        (
            b"#No. Label Name: R G B A\n\n0 Unknown 0 0 0 0\n1\tLeft-A   70 130 180 0\n"
            b"2   3rd-Ventricle\t245 245 245 0 # old\n3 B 1 2 3 0\n4 C 1 2 3 0\n",
            ["Left-A", "3rd-Ventricle", "B"],
        ),
        (b"1 Parcel 1\n2 Parcel 2\n3 Parcel 3\n", ["Parcel 1", "Parcel 2", "Parcel 3"]),
        (b"1 Pole, left\n2 Pole, right\n3 Stem\n", ["Pole, left", "Pole, right", "Stem"]),
        (gzip.compress(b"1,a\n2,b\n3,c\n", mtime=0), ["a", "b", "c"]),
        (fsl("Label", 1, ["caudé", "b", "c"]).encode("latin-1"), ["caudé", "b", "c"]),
    ],
)
def test_names_are_kept_whole(content, names, tmp_path):
    (tmp_path / "names").write_bytes(content)
    assert list(names_of(tmp_path / "names", LABELS).values()) == names


def test_lists_mappings_and_frames():
    labels, expected = [2, 3, 5], {2: "b", 3: "c", 5: "e"}
    frame = pd.DataFrame({"index": labels, "name": list("bce")})
    for names in (
        list("bce"),
        ["Background", *"bce"],
        {"2": "b", 3.0: "c", 5: "e", 7: "g"},
        frame,
        frame.set_index("index"),
        frame.set_index("index")["name"],
        frame["name"],
    ):
        assert names_of(names, labels) == expected
    assert names_of(pd.Series([4, 6, 17], [5, 3, 2]), labels) == {2: "17", 3: "6", 5: "4"}
    for names in (list("abcde"), ["Background", *"abcde"]):
        with pytest.warns(tg.DataWarning, match="given to 1, 2, 3"):
            assert names_of(names, labels) == expected
    with pytest.warns(tg.DataWarning, match=r"no name for 1 of the atlas's 3 labels \(3\)"):
        assert names_of({2: "b", 5: "e"}, labels)[3] == "3"


@pytest.mark.parametrize(
    "content, words",
    [
        ("0,a\n1,b\n2,c\n", "seems to count from 0"),
        ("1,a\n2,b\n2,c\n3,d\n", "Line 3 .* calls label 2 'c'"),
        ("7,a\n8,b\n", "names none of the atlas's labels"),
        ("a\nb\n", "lists 2 names"),
        ("# nothing\n", "is empty"),
        ("<atlas><label>", "not well-formed XML"),
    ],
)
def test_refusals(content, words, tmp_path):
    (tmp_path / "names").write_text(content)
    with pytest.raises(tg.InputError, match=words):
        names_of(tmp_path / "names", LABELS)
