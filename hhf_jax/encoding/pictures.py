"""The reader of pictures, which lives in `data` because training uses it too."""

from hhf_jax.data.pictures import BYTES, Picture, Pictures, several

__all__ = ["BYTES", "Picture", "Pictures", "several"]
