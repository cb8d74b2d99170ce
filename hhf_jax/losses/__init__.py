"""Hashing losses as pure functions, safe under jit, grad and vmap.

All take `codes`, the network's real outputs [N, K], and `labels`, integers [N] or multi-hot
[N, C]; SDC takes features in their place. `where` [N] marks the real rows of a padded batch. They
compute in float32 and return a scalar. A sum or mean over an empty set is 0.
"""

from hhf_jax.codes.bounds import zeta
from hhf_jax.losses.centers import cnnh_loss, csq_loss, dcwh_loss, idcwh_loss, orthohash_loss
from hhf_jax.losses.correlation import dcch_loss, dcsh_loss
from hhf_jax.losses.pairs import (
    dch_loss,
    dhn_loss,
    dpsh_loss,
    dsdh_loss,
    hashnet_loss,
    hhf_dhn_loss,
)
from hhf_jax.losses.proxies import (
    hhf_proxy_anchor_loss,
    hhf_proxy_nca_loss,
    hyp2_loss,
    proxy_anchor_loss,
    proxy_nca_loss,
)
from hhf_jax.losses.sdc import sdc_loss
from hhf_jax.losses.terms import hinge, quantization_loss
from hhf_jax.losses.triplets import dnnh_loss, dtsh_loss

__all__ = [
    "cnnh_loss",
    "csq_loss",
    "dcch_loss",
    "dch_loss",
    "dcsh_loss",
    "dcwh_loss",
    "dhn_loss",
    "dnnh_loss",
    "dpsh_loss",
    "dsdh_loss",
    "dtsh_loss",
    "hashnet_loss",
    "hhf_dhn_loss",
    "hhf_proxy_anchor_loss",
    "hhf_proxy_nca_loss",
    "hinge",
    "hyp2_loss",
    "idcwh_loss",
    "orthohash_loss",
    "proxy_anchor_loss",
    "proxy_nca_loss",
    "quantization_loss",
    "sdc_loss",
    "zeta",
]
