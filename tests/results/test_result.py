import pickle

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pymc_icar as pmi
from tests import dense
from tests.cases import columbus, simulate

ROWS = ["beta[Intercept]", "beta[INC]", "beta[HOVAL]", "sigma2", "tau"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module", params=["exact", "sgs"])
def result(request):
    return columbus().fit(method=request.param)


def test_summary(result):
    wide, narrow = result.summary(), result.summary(0.5)
    extra = ["ess_bulk", "ess_tail", "r_hat"] if result.method == "sgs" else []
    assert (list(wide.index), list(wide)) == (ROWS, ["estimate", "lower", "upper", *extra])
    ends = np.column_stack([wide.lower, narrow.lower, wide.estimate, narrow.upper, wide.upper])
    assert (np.diff(ends) > 0).all()
    assert result.summary(hpd=True).loc["tau", "upper"] < wide.loc["tau", "upper"]
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.summary(95)


def test_repr_states_the_model(result):
    for part in ("CRIME ~ INC + HOVAL", "49 areas", "reference on tau", result.method, *ROWS):
        assert part in repr(result)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Passing a dict or None as alias_mapping")
def test_arviz_reads_the_draws(result):
    assert list(az.summary(result.idata, var_names=["beta", "sigma2", "tau"]).index) == ROWS
    assert az.rhat(result.idata)["tau"] < 1.01
    assert az.ess(result.idata)["tau"] > 1000
    az.plot_trace(result.idata, var_names=["beta", "sigma2", "tau"])
    assert any(axes.lines for axes in plt.gcf().axes)


def test_netcdf_round_trip(result, tmp_path):
    idata = result.sample_effects()
    assert idata.posterior["phi"].dims == ("chain", "draw", "area")
    idata.to_netcdf(tmp_path / "fit.nc")
    stored = az.from_netcdf(tmp_path / "fit.nc")
    for name in ("beta", "sigma2", "tau", "phi"):
        xr.testing.assert_equal(stored.posterior[name], idata.posterior[name])
    np.testing.assert_array_equal(stored.observed_data["y"], columbus().y)


def test_a_pickle_that_holds_the_posterior_directly_opens():
    """The layout of a Fit before it could hold other models, and of the parts within it."""
    result = columbus().fit()
    state, expected = dict(vars(result)), result.summary()
    solved = state.pop("_solved")
    del state["family"], solved.solution._posterior.variance, solved.solution.table.adjust
    state |= {"_solution": solved.solution, "_posterior": solved.solution._posterior}
    state |= {"_draws": solved.sample, "_progressbar": False, "_names": list(expected.index)}
    opened = pmi.Fit.__new__(pmi.Fit)
    opened.__setstate__(pickle.loads(pickle.dumps(state)))
    pd.testing.assert_frame_equal(opened.summary(), expected)
    pd.testing.assert_frame_equal(opened.predict(), result.predict())


def test_pickling(result):
    copy = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(copy.summary(), result.summary())
    pd.testing.assert_frame_equal(copy.effects(), result.effects())


def test_the_model_has_the_same_likelihood():
    case, beta = columbus(), np.array([60.0, -1, -0.3])
    model = case.fit().model
    logp = model.compile_logp(model["y"], mode="FAST_COMPILE")
    covariance = dense.covariance(case.graph.adjacency, np.exp(3), np.exp(-1))
    expected = stats.multivariate_normal(case.X @ beta, covariance).logpdf(case.y)
    assert logp({"beta": beta, "sigma2_log__": 3.0, "tau_log__": -1.0}) == pytest.approx(expected)


def test_the_map_colours_each_polygon_by_its_effect(result):
    (polygons,) = result.plot_map().collections
    np.testing.assert_allclose(polygons.get_array(), result.effects()["mean"])
    assert sum(polygons.get_clim()) == 0


def test_a_lattice_is_drawn_as_an_image():
    graph = pmi.ArealGraph.lattice(3, 4)
    result = simulate(graph).fit()
    (image,) = result.plot_map("sd").images
    np.testing.assert_allclose(image.get_array(), result.effects()["sd"].to_numpy().reshape(3, 4))
    with pytest.raises(ValueError, match="no shapes to draw"):
        simulate(graph.adjacency).fit().plot_map()
