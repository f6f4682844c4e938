import itertools
import threading
import time

import pytest

from mnpbridge.threads import parallel


@pytest.fixture(autouse=True, params=["1", "2", "5"])
def threads(request, monkeypatch):
    monkeypatch.setenv("MNPBRIDGE_THREADS", request.param)
    yield int(request.param)
    assert not [each for each in threading.enumerate() if each.name == "mnpbridge"]


def test_results_keep_their_order():
    def square(number):
        time.sleep(0.001 * (number % 3))
        return number**2

    assert parallel.each(square, iter(range(60))) == [number**2 for number in range(60)]
    assert parallel.each(square, iter([])) == []


def test_every_thread_works_at_once(threads):
    barrier = threading.Barrier(threads, timeout=60)
    assert sorted(parallel.each(lambda _: barrier.wait(), range(threads))) == list(range(threads))


def test_the_first_error_follows_the_results_before_it():
    def fail_late(number):
        time.sleep(0.02 * (number == 7))
        if number >= 7:
            raise KeyError(number)
        return number

    results = parallel.imap(fail_late, range(50))
    assert list(itertools.islice(results, 7)) == list(range(7))
    with pytest.raises(KeyError, match="7"):
        next(results)


def test_an_error_of_the_items_is_raised():
    with pytest.raises(ZeroDivisionError):
        parallel.each(abs, (1 / number for number in range(-9, 9)))


def test_endless_work_stops_soon_after_its_reader(threads):
    started = []
    results = parallel.imap(started.append, itertools.count())
    assert len(list(itertools.islice(results, 10))) == 10
    time.sleep(0.02)
    results.close()
    assert len(started) <= 10 + 3 * threads


def test_work_within_work_stays_on_its_thread():
    def outer(_):
        return set(parallel.each(lambda _: threading.get_ident(), range(9))), threading.get_ident()

    assert all(inner == {own} for inner, own in parallel.each(outer, range(6)))


def test_blas_keeps_to_one_thread_beside_ours_and_is_then_restored(threads):
    blas = parallel._controller().select(user_api="blas")
    if not blas.info():
        pytest.skip("This BLAS has no thread count to set.")

    def counts(_=None):
        return {each["num_threads"] for each in blas.info()}

    with blas.limit(limits=2):
        assert parallel.each(counts, range(4)) == [{1 if threads > 1 else 2}] * 4
        assert counts() == {2}
