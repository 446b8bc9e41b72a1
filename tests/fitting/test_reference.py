"""Against TensorReg, the paper's authors' toolbox, and the R package TensorTest2D."""

import numpy as np
import pytest
from studies import assert_close

import tensorglm as tg

PROBLEMS = "cp3_gaussian t2_binomial t2_gaussian t2_poisson t3_binomial_ar t3_gamma t3_poisson"


@pytest.mark.parametrize("method", ["scoring", "block"])
@pytest.mark.parametrize("name", [*PROBLEMS.split(), "t4_gaussian_w"])
def test_agrees_with_the_peers(shared, name, method):
    peer = dict(np.load(shared / "reference" / f"{name}.npz"))
    x, ranks = peer["X"].astype(float), tuple(peer["ranks"].tolist())
    term = tg.cp(x, ranks[0]) if peer["kind"] == "cp" else tg.tucker(x, ranks)
    exog = np.column_stack([np.ones(len(x)), peer["Z"]])
    model = tg.TensorGLM(
        peer["y"], exog, term, str(peer["family"]), var_weights=peer.get("weights")
    )
    result = model.fit(method=method, tol=1e-12)
    (fitted,) = result.tensors.values()

    assert result.converged
    assert result.deviance == pytest.approx(peer["peer_deviance"], rel=1e-9)
    assert_close(fitted.coef, peer["peer_B"], 1e-5)
    np.testing.assert_allclose(result.params[:3], peer["peer_gamma"], rtol=0, atol=1e-4)
    assert np.all(np.diff(result.fit_history["deviance"]) <= 0)
    assert len(result.fit_history["deviance"]) > 3
    if "tt_B_se" in peer:
        np.testing.assert_allclose(fitted.bse, peer["tt_B_se"], rtol=1e-5)
        np.testing.assert_allclose(result.bse[:3], peer["tt_gamma_se"], rtol=1e-5)
        assert result.df_resid == peer["tt_df_resid"]
