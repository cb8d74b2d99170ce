import numpy as np
import pytest

from hhf_jax.hamming import weighted
from hhf_jax.hamming.packing import pack_flags
from tests import oracles


@pytest.mark.parametrize(("size", "bits", "segment"), [(7, 1, 1 << 20), (9000, 48, 4096)])
@pytest.mark.device
def test_the_combined_order_equals_the_oracle_on_heavy_ties(monkeypatch, size, bits, segment):
    monkeypatch.setattr(weighted, "SEGMENT", segment)
    rng = np.random.default_rng(size)
    codes = rng.choice([-1, 1], (3, bits))[rng.integers(0, 3, size)]
    details = rng.choice([-1, 1], (40, 448))[rng.integers(0, 40, size)]
    table = weighted.Table(pack_flags(codes > 0), pack_flags(details > 0))
    for noise, code_weight, advisers in ((0, 1.0, 0), (0.5, 1.0, 5), (3, 1.0, 5), (3, 0.3, 0)):
        code, detail = (x[0] + noise * rng.normal(size=x.shape[1]) for x in (codes, details))
        query = code, detail, weighted.Blend(code_weight, 0, 0, advisers)
        order = oracles.combined_order(code, detail, codes, details, code_weight, advisers)
        for k in (1, 3, 500, size + 5):
            np.testing.assert_array_equal(table.nearest(*query, k)[0], order[:k])
        distances = (codes != oracles.signs(code)).sum(1)[order]
        for radius in (0, bits // 2):
            found = table.nearest(*query, 200, radius)[0]
            np.testing.assert_array_equal(found, order[distances <= radius][:200])
