import threading

import pytest

from elasticfusion_ros.core.compute.workers import Workers


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_all_threads_get_the_same_tickets_and_are_waited_for(threads):
    everyone, calls = threading.Barrier(threads, timeout=30), []

    def work(tickets, argument):
        everyone.wait()
        calls.append((threading.get_ident(), id(tickets), tickets[0], argument))

    Workers(threads).share(work, "argument")
    assert len({call[0] for call in calls}) == threads
    assert {call[1:] for call in calls} == {(calls[0][1], 0, "argument")}


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_on_any_thread_reaches_the_caller(in_caller):
    both, caller = threading.Barrier(2, timeout=30), threading.get_ident()

    def work(tickets):
        both.wait()
        if (threading.get_ident() == caller) == in_caller:
            raise MemoryError

    with pytest.raises(MemoryError):
        Workers(2).share(work)


@pytest.mark.parametrize(("cores", "threads"), [(1, 1), (3, 3), (64, 4)])
def test_the_default_follows_the_cores_that_the_process_may_use(monkeypatch, cores, threads):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(cores)), raising=False)
    assert Workers().threads == threads
