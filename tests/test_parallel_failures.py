import os
import warnings

import pytest
from distributed import Client, LocalCluster

import covrisk as cr
from covrisk.parallel import Workers


def test_a_dead_process_is_a_plain_error():
    with pytest.raises(cr.CovriskError, match="worker process died"):
        list(Workers(2).map(os._exit, [1, 1]))


def test_a_cluster_with_no_workers_is_waited_for_aloud_and_a_closed_client_is_refused():
    with LocalCluster(
        n_workers=0, processes=False, dashboard_address=None, host="127.0.0.1", protocol="tcp"
    ) as cluster:
        with (
            warnings.catch_warnings(action="error", category=cr.CovriskWarning),
            pytest.raises(cr.CovriskWarning, match="has no workers"),
        ):
            list(Workers(scheduler=cluster).map(abs, [1]))
        cluster.scale(1)
        assert list(Workers(scheduler=cluster).map(abs, [-1, -2])) == [1, 2]
        with Client(cluster) as client:
            pass
        with pytest.raises(cr.CovriskError, match="client is closed"):
            list(Workers(scheduler=client).map(abs, [1]))
