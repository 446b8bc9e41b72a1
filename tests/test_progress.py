import _thread
import sys

import numpy as np
import pytest
from studies import fit, simulate

import tensorglm as tg
from tensorglm import _runtime
from tensorglm._arrays.passes import contractor as passes

FORMULA = "y ~ age + tucker(img, 'auto', basis=dct(3), penalty=ridge())"


def test_bars_name_each_kind_of_work(capsys):
    fit(FORMULA, simulate(), progress=True).term_test()
    shown = capsys.readouterr().err
    assert all(
        label in shown for label in ("Reading", "Fitting", "Tuning", "Selecting", "Resampling")
    )


@pytest.mark.parametrize("terminal, long, shown", [(0, 1, False), (1, 0, False), (1, 1, True)])
def test_bars_appear_only_for_long_work_in_a_terminal(terminal, long, shown, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: bool(terminal))
    monkeypatch.setattr(_runtime, "_SECONDS_BEFORE_BAR", 0 if long else 1e6)
    fit(FORMULA, simulate()).summary()
    assert bool(capsys.readouterr().err) == shown


@pytest.mark.usefixtures("heeded_signals")
def test_an_interrupt_stops_a_pass_within_a_few_blocks(monkeypatch):
    calls, kernel = [], passes._Inner.__call__

    def interrupting(self, block):
        calls.append(len(block))
        if len(calls) == 1:
            _thread.interrupt_main()
        return kernel(self, block)

    monkeypatch.setattr(passes._Inner, "__call__", interrupting)
    img = np.broadcast_to(np.ones((64, 64, 16)), (2000, 64, 64, 16))
    with pytest.raises(KeyboardInterrupt):
        tg.glm("y ~ 0 + tucker(img, 1)", {"y": np.arange(2000.0), "img": img}).fit(n_jobs=2)
    assert sum(calls) < 200
