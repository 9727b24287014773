"""Arguments are paired by position, so labels in another order are refused."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_icar as pmi

IDS = pd.Index(list("abcdef"))
GRAPH = pmi.ArealGraph(pmi.ArealGraph.lattice(2, 3), IDS)
Y = pd.Series(np.arange(6.0))


def test_data_on_a_dimension_in_another_order():
    with pm.Model(coords={"area": IDS[::-1]}):
        observed = pm.Data("data", Y.to_numpy(), dims="area")
        with pytest.raises(ValueError, match="another order"):
            pmi.MarginalICAR("y", W=GRAPH, sigma2=1, tau=1, observed=observed)


def test_a_series_in_another_order_than_that_of_the_areas():
    with pm.Model(), pytest.raises(ValueError, match="observed has the rows of area in another"):
        pmi.MarginalICAR("y", W=GRAPH, sigma2=1, tau=1, observed=Y, area=pd.Series(IDS)[::-1])


@pytest.mark.parametrize("area", [IDS, IDS.to_numpy(), list(IDS), IDS.to_series(), None])
def test_tables_in_two_orders_however_the_areas_are_given(area):
    y = Y.set_axis(IDS if area is not None else list("uvwxyz"))
    X = y.to_frame().iloc[::-1] + 1
    with pm.Model():
        with pytest.raises(ValueError, match=r"X has the rows of .* in another order"):
            pmi.MarginalICAR("y", W=GRAPH, X=X, tau=1, observed=y, area=area)
        with pytest.raises(ValueError, match=r"X has the rows of .* in another order"):
            pmi.ReferencePrior("tau", W=GRAPH, X=X, weights=y + 1, area=area)


def test_a_table_by_id_in_another_order_than_the_areas():
    with pm.Model(), pytest.raises(ValueError, match="observed has the rows of area in another"):
        pmi.MarginalICAR("y", W=GRAPH, sigma2=1, tau=1, observed=Y.set_axis(IDS), area=IDS[::-1])


def test_row_numbers_are_not_taken_for_labels():
    graph, order = pmi.ArealGraph.lattice(2, 3), [3, 1, 2, 0, 5, 4]
    X = (Y + 1).to_frame().iloc[::-1]
    with pm.Model(coords={"row": range(6)}) as model:
        pmi.MarginalICAR("y", W=graph, X=X, tau=1, observed=Y, area=order, dims="row")
    np.testing.assert_array_equal(model.rvs_to_values[model["y"]].eval(), Y)
