import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from bicore_db.util.context import contextmanager
from bicore_db.util.locks import SharedLock, acquired
from tests.interrupts import interruptions


def test_ctrl_c_at_any_point_leaves_no_lock_held():
    plain, shared = threading.Lock(), SharedLock()

    def use_both():
        with acquired(plain, 1) as is_held, shared.shared():
            assert is_held
        with shared.exclusive(), acquired(plain, float("inf")):
            pass

    errors = []
    for error in interruptions(use_both):
        errors.append(error)
        assert not (plain.locked() or shared._entry.locked() or shared._sharers)
    assert len(errors) > 40


def test_a_lock_that_was_not_acquired_is_not_released():
    lock = threading.Lock()
    with lock:
        with acquired(lock, 0.01) as is_held:
            assert not is_held
        assert lock.locked()


def test_exclusive_use_waits_for_the_sharers():
    lock = SharedLock()

    def use_alone():
        with lock.exclusive():
            return True

    with ThreadPoolExecutor(1) as pool:
        with lock.shared(), lock.shared(), pytest.raises(TimeoutError):
            (alone := pool.submit(use_alone)).result(0.05)
        assert alone.result(30)


def test_a_manager_also_decorates_a_function():
    steps = []

    @contextmanager
    def block(name):
        steps.append(name)
        yield
        steps.append("end")

    decorated = block("start")(steps.append)
    decorated(1), decorated(2)
    assert steps == ["start", 1, "end", "start", 2, "end"]
