"""The description of a trained model that runs and indexes store, and the network that it means."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from hhf_jax.models.backbones import BACKBONES, Backbone
from hhf_jax.models.precision import activations

if TYPE_CHECKING:  # a search that needs no tracing is spared Flax's import
    from hhf_jax.models.network import HashNetwork


@dataclass(frozen=True)
class Architecture:
    """Everything needed to compute codes, apart from the weights and a user's own module."""

    bits: int
    backbone: str | None
    image_size: int
    input_width: int | None = None  # of embeddings
    hidden: tuple[int, ...] = ()
    code_norm: bool = False
    slice_width: int = 0
    precision: str = "float32"  # in which it encodes
    resampling: str | None = None  # for these two, empty means the backbone's own
    normalisation: tuple[float, ...] = ()
    quirks: tuple[str, ...] = ()  # of `data.quirks`
    wide_bits: int = 0
    unit_length: bool = False  # an embedding counts by its direction alone

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Architecture":
        values: dict[str, Any] = {k: tuple(x) for k, x in stored.items() if isinstance(x, list)}
        return cls(**{**stored, **values})

    @property
    def input_shape(self) -> tuple[int, ...]:
        return (self.input_width,) if self.input_width else (self.image_size, self.image_size, 3)

    def body(self, module: Any = None) -> Backbone:
        """Return the backbone. If it is the user's own, it needs their `module`."""
        if (backbone := BACKBONES.get(self.backbone or "")) is None:
            from hhf_jax.models.backbones import user_module

            backbone = user_module.as_backbone(module, str(self.backbone), self.input_shape)
        return backbone.with_preprocessing(self.resampling, self.normalisation)

    def network(self, module: Any = None, *, whole: bool = True) -> "HashNetwork":
        """Assemble the network. If it is not `whole`, it is the head alone."""
        from hhf_jax.models.network import HashNetwork

        return HashNetwork(
            self.body(module).module if whole and self.backbone else None,
            self.bits,
            self.hidden,
            code_norm=self.code_norm,
            normalisation=self.normalisation,
            dtype=activations(self.precision),
            slice_width=self.slice_width,
            wide_bits=self.wide_bits,
            unit_length=self.unit_length,
        )
