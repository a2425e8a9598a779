import itertools
import math
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time

import pytest

from ccns.support.parallel import Failure, parallel_map, plain_interrupts

# Spawned workers cannot import a test module, so the work is written as expressions.


@pytest.mark.parametrize("workers", [1, 3])
def test_results_keep_their_order_and_an_error_costs_one_item(workers):
    results = list(parallel_map(math.sqrt, [4, 9, -1, 16, 25], workers))
    assert [item for item, _ in results] == [4, 9, -1, 16, 25]
    failure = results.pop(2)[1]
    assert isinstance(failure.error, ValueError)
    assert [result for _, result in results] == [2, 3, 4, 5]


def test_an_item_that_kills_its_process_costs_no_other():
    items = ["1", "__import__('signal').raise_signal(9)", "3", "4"]
    results = [result for _, result in parallel_map(eval, items, 1, isolate=True)]
    assert results.pop(1).message == "its process died with exit code -9"
    assert results == [1, 3, 4]


def test_an_item_whose_process_dies_once_is_done_again(tmp_path):
    mark = f"__import__('pathlib').Path({str(tmp_path / 'died')!r})"
    item = f"7 if {mark}.exists() else ({mark}.touch(), __import__('os')._exit(1))"
    assert [result for _, result in parallel_map(eval, [item, "8"], 2)] == [7, 8]


def test_a_slow_item_holds_back_an_endless_stream_and_closing_ends_the_workers():
    taken = itertools.count()
    items = ("__import__('time').sleep(0.5)" if n == 0 else "1" for n in taken)
    results = parallel_map(eval, items, 2)
    next(results)
    assert next(taken) <= 9
    results.close()
    assert not multiprocessing.active_children()


def test_joining_in_takes_the_place_of_one_process_and_leaves_no_thread():
    threads = threading.active_count()
    own_id = "__import__('time').sleep(0.01) or __import__('os').getpid()"
    results = list(parallel_map(eval, [own_id] * 20 + ["1 / 0"], 2, join_in=True))
    assert isinstance(results.pop()[1].error, ZeroDivisionError)
    processes = {result for _, result in results}
    assert len(processes) == 2 and os.getpid() in processes
    assert threading.active_count() == threads


@pytest.mark.parametrize(("cause", "raised"), [(KeyboardInterrupt(), KeyboardInterrupt), (None, SystemError)])
def test_ctrl_c_in_a_kernel_is_a_keyboard_interrupt_and_no_other_error_is(cause, raised):
    with pytest.raises(raised), plain_interrupts():
        raise SystemError("returned a result with an exception set") from cause


def test_unordered_results_come_as_they_finish():
    results = parallel_map(time.sleep, [60, 0], 2, ordered=False)
    assert next(results) == (0, None)
    results.close()


def test_an_error_that_cannot_be_pickled_still_has_its_message():
    item = "(_ for _ in ()).throw(type('Odd', (BaseException,), {})('panic'))"
    assert list(parallel_map(eval, [item], 2)) == [(item, Failure("Odd: panic"))]


def test_a_worker_killed_while_it_sends_its_result_costs_no_other_item():
    die_half_way = """
import multiprocessing.connection as c
def send(pipe, content):
    import os
    os.write(pipe.fileno(), len(content).to_bytes(4) + bytes(content[:2]))
    os._exit(3)
c.Connection._send_bytes = send
"""
    results = [result for _, result in parallel_map(exec, [die_half_way, "1"], 1, isolate=True)]
    assert results == [Failure("its process died with exit code 3"), None]


def test_a_script_needs_no_main_guard_and_may_send_its_own_functions(tmp_path):
    (tmp_path / "script.py").write_text(
        "from ccns.support.parallel import parallel_map\n"
        "print(list(parallel_map(lambda x: x * x, [2, 3], 2)))\n"
    )
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("[(2, 4), (3, 9)]\n", "")


@pytest.mark.parametrize(("send", "number"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGKILL)])
def test_workers_end_quietly_with_their_parent(send, number):
    script = """
from ccns.support.parallel import parallel_map
try:
    list(parallel_map(exec, ["import time; print(flush=True); time.sleep(60)"] * 4, 2))
except KeyboardInterrupt:
    pass
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    prelude = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with subprocess.Popen(
        [sys.executable, "-c", prelude + script], start_new_session=True, **pipes
    ) as parent:
        assert parent.stdout.readline() == parent.stdout.readline() == b"\n"
        send(parent.pid, number)
        # The workers hold the pipes open for as long as they live.
        assert parent.communicate(timeout=30) == (b"", b"")
