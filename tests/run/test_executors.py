import multiprocessing
import os
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

import numpy as np
import pytest
from support import run, run_redfield, sm, solve, sx, sz, up, weighted

from qutip_pqsd import PositivityError, models
from qutip_pqsd.run import executors

pytestmark = weighted


def assert_identical(a, b):
    assert a.num_trajectories == b.num_trajectories
    np.testing.assert_equal(a.average_expect, b.average_expect)
    np.testing.assert_equal(a.error_bars(), b.error_bars())


def processes():
    return ProcessPoolExecutor(2, multiprocessing.get_context("fork"))


def fatal_run(folder, map, calls=1500, ntraj=3000):
    class Fatal:
        """An observable that notes each arrival in a worker, and kills the first that gets far."""

        def __init__(self, folder, calls):
            self.folder, self.left, self.home = folder, calls, os.getpid()

        def __setstate__(self, state):
            vars(self).update(state)
            with Path(self.folder, "arrivals").open("a") as file:
                print(os.getpid(), file=file)

        def __call__(self, t, psi):
            self.left -= os.getpid() != self.home
            if self.left == 0:
                try:
                    Path(self.folder, "killed").touch(exist_ok=False)
                    os._exit(1)
                except FileExistsError:
                    pass
            return abs(psi.full()[0, 0]) ** 2

    e_ops = [sz, Fatal(str(folder), calls)]
    return solve(sx, up, [0, 1], [sm], e_ops=e_ops, ntraj=ntraj, options={"map": map})


def test_threads_give_the_serial_result_to_the_last_digit():
    m = models.wire(6, end=1.0)
    windowed = {"a_ops": m.a_ops, "sec_cutoff": -1, "window": 3, "e_ops": m.e_ops, "ntraj": 8}
    calls = [
        lambda **options: run(models.cavity(8), 400, **options),
        lambda **options: run_redfield(models.hot_chain(6), 500, 1, 0.005, rank=4, **options),
        lambda **options: solve(m.H, m.psi0, [0, 1], **windowed, options={"rank": 4, **options}),
    ]
    with ThreadPoolExecutor(3) as pool:
        for call in calls:
            result = call(map=pool)
            assert_identical(result, call())
    assert_identical(pickle.loads(pickle.dumps(result)), result)
    assert not executors._cache


def test_the_equation_goes_out_once_for_each_worker():
    class Counting(ThreadPoolExecutor):
        sizes = []

        def submit(self, order):
            self.sizes.append(len(pickle.dumps(order)))
            return super().submit(order)

    with Counting(2) as pool:
        run(models.chain(7), 1000, map=pool)
    assert len(pool.sizes) > 6 and sum(size > 20_000 for size in pool.sizes) == 2


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_broken_pool_leaves_the_finished_trajectories(tmp_path):
    with processes() as pool, pytest.raises(BrokenProcessPool) as caught:
        fatal_run(tmp_path, pool)
    partial = caught.value.partial_result
    assert 0 < partial.num_trajectories < 3000 and partial.stats["end_condition"] == "error"
    call = {"e_ops": sz, "ntraj": partial.num_trajectories, "seeds": partial.seeds}
    again = solve(sx, up, [0, 1], [sm], **call)
    np.testing.assert_allclose(again.average_expect[0], partial.average_expect[0], atol=1e-12)


def test_a_dask_cluster_survives_the_death_of_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = fatal_run(tmp_path, client.get_executor())
    arrivals = (tmp_path / "arrivals").read_text().split()
    assert (tmp_path / "killed").exists() and 2 <= len(arrivals) == len(set(arrivals))
    assert_identical(result, fatal_run(tmp_path, "serial"))


@pytest.mark.filterwarnings("ignore::qutip_pqsd.SpeedWarning")
def test_errors_and_timeouts_end_the_run_and_its_threads(clock):
    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(PositivityError):
            solve(sx, up, [0, 1], [(sm, -1)], options={"map": pool, "on_negative": "raise"})
        call = {"e_ops": sz, "ntraj": 10**9, "timeout": 0.2, "options": {"map": pool}}
        result = solve(sx, up, [0, 1], [sm], **call)
    assert result.stats["end_condition"] == "timeout" and result.num_trajectories < 10**9
    with pytest.raises(RuntimeError, match="after shutdown"):
        solve(sx, up, [0, 1], [sm], **call)


def test_a_pool_that_is_shut_down_with_work_waiting_ends_the_run():
    class Closing(ThreadPoolExecutor):
        """At the fifth order its one thread is kept busy, and it is shut down."""

        orders, free = 0, threading.Event()

        def submit(self, order):
            self.orders += 1
            if self.orders != 5:
                return super().submit(order)
            super().submit(self.free.wait)
            waiting = super().submit(order)
            self.shutdown(wait=False, cancel_futures=True)
            self.free.set()
            return waiting

    with Closing(1) as pool, pytest.raises(RuntimeError, match="shut down") as caught:
        solve(sx, up, [0, 1], [sm], e_ops=sz, ntraj=10**6, options={"map": pool})
    assert 0 < caught.value.partial_result.num_trajectories < 10**6
