"""Threads and forks. What could hang or crash runs in a process of its own."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest

import rpe

BANK = """
import os, threading, numpy as np, rpe
bank, y = rpe.Bank(rpe.RLS(1), 64, threads=2), np.full((64, 500), 3.0)
def work():
    bank.run(y, np.ones(500))
    print(bank.samples[-1], bank.params["u1"][-1].round(6), flush=True)
"""
forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")


def printed(program, **variables):
    command, env = [sys.executable, "-c", program], os.environ | variables
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines() or done.stderr


@forks
def test_a_bank_goes_on_in_a_forked_child():
    program = """
work()
if not os.fork():
    import signal; signal.alarm(60)
    work()
    os._exit(0)
os.wait()
"""
    assert printed(BANK + program) == ["500 3.0", "1000 3.0"]


def test_a_bank_and_a_long_refit_work_after_the_main_thread_has_returned():
    program = """
from rpe.estimators.gauss_newton import refit
refit.BATCH, estimator = 0, rpe.OE(1, 0, 0)
def service():
    threading.main_thread().join()
    work()
    estimator.run(2 * np.arange(20.0), np.arange(20.0))
    print(round(estimator.params["b1"], 6))
threading.Thread(target=service).start()
"""
    assert printed(BANK + program) == ["500 3.0", "2.0"]


@forks
def test_a_fork_during_a_background_compilation_can_compile(tmp_path):
    program = """
import logging, os, signal, threading, rpe
compiling, handler = threading.Event(), logging.Handler()
handler.emit = lambda record: "faster" in record.getMessage() and compiling.set()
logging.getLogger("rpe").addHandler(handler)
logging.getLogger("rpe").setLevel("INFO")
estimator = rpe.RLS(1)
for _ in range(41_000):
    estimator.update(2.0, 1.0)
assert compiling.wait(60)
if not os.fork():
    signal.alarm(100)
    model = rpe.Model(outputs={"y": {"equals": "2 * t"}})
    print(model.simulate(2)["y"].tolist(), flush=True)
    os._exit(0)
os.wait()
"""
    assert printed(program, RPE_CACHE=str(tmp_path)) == ["[0.0, 2.0]"]


@pytest.mark.parametrize("first", ["update", "run"])
@pytest.mark.parametrize("wrap", [lambda e: e, rpe.Monitor, lambda e: rpe.Bank(e, 1)])
def test_a_second_thread_is_refused_and_a_reader_waits(wrap, first):
    inside, leave, seen = threading.Event(), threading.Event(), []

    def line(x, u, p, t):
        if threading.current_thread().name == "first":
            inside.set()
            leave.wait(60)
        return [p[0]]

    model = rpe.Model.from_functions(equals=line, parameters={"level": 1.0}, outputs=["y"])
    runner = wrap(rpe.RPE(model))
    sample = np.array([2.0])
    record = sample[None] if isinstance(runner, rpe.Bank) else sample
    calls = {"update": lambda: runner.update(sample), "run": lambda: runner.run(record)}
    estimator = getattr(runner, "estimator", runner)
    writer = threading.Thread(target=calls[first], name="first")
    reader = threading.Thread(target=lambda: seen.append(estimator.params["level"]))
    writer.start()
    try:
        assert inside.wait(60)
        reader.start()
        for attempt in (*calls.values(), runner.reset):
            with pytest.raises(RuntimeError, match="another thread"):
                attempt()
        assert not seen
    finally:
        leave.set()
    writer.join()
    reader.join()
    assert seen == [estimator.params["level"]] and estimator.samples == 1
    calls["update"]()
    assert estimator.samples == 2


@pytest.mark.slow
def test_two_busy_threads_lose_no_sample_and_do_not_crash():
    program = """
import sys, threading, rpe
from tests import systems
sys.setswitchinterval(1e-5)
estimator, taken = rpe.RPE(systems.first_order()), []
table = systems.first_order_record(0, 300)
def work(is_run):
    for k in range(3000):
        try:
            if is_run and k % 10 == 0:
                taken.append(len(estimator.run(table["y"], table["u"])))
            else:
                estimator.update(table["y"][k % 300], table["u"][k % 300])
                taken.append(1)
        except RuntimeError:
            pass
threads = [threading.Thread(target=work, args=[flag]) for flag in (True, False)]
[thread.start() for thread in threads], [thread.join() for thread in threads]
print(estimator.samples == sum(taken) > 0)
"""
    assert printed(program) == ["True"]
