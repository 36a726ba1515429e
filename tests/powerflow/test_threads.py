from unittest.mock import patch

from threadpoolctl import threadpool_info, threadpool_limits

from feederlens import WhatIf
from feederlens.powerflow.threads import one_blas_thread
from feederlens.powerflow.zbus import Dense
from tests.feeders import chain


def threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_a_call_uses_one_thread_and_leaves_the_callers_setting():
    engine, product, inside = WhatIf(chain(2)), Dense.product, set()

    def watched(*given):
        inside.update(threads())
        return product(*given)

    with threadpool_limits(2), patch.object(Dense, "product", watched):
        engine.voltages([[1000, 1000]], [[230] * 3])
        assert (inside, threads()) == ({1}, {2})


def test_calls_that_overlap_keep_the_limit_until_the_last_ends():
    with threadpool_limits(2):
        one_blas_thread.__enter__()
        with one_blas_thread:
            one_blas_thread.__exit__()  # as another thread would, that began first
            assert threads() == {1}
        assert threads() == {2}
