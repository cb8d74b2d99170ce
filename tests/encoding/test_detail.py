import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from hhf_jax.encoding import detail


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_fit_uses_one_blas_thread_and_then_gives_the_caller_s_threads_back(monkeypatch):
    qr, during = np.linalg.qr, set()

    def watched(matrix):
        during.update(blas_threads())
        return qr(matrix)

    monkeypatch.setattr(np.linalg, "qr", watched)
    features = np.random.default_rng(0).standard_normal((20, 16), np.float32)
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        detail.Detail.fitted(features, detail.LABEL_FREE)
        assert blas_threads() == before
    assert 2 in before
    assert during == {1}
