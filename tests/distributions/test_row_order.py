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
