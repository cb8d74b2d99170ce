"""Calling any loss. The signature of its function decides which arguments it is given."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

# The arguments that the train step supplies. Any other keyword of a loss is a setting.
SUPPLIED = ("codes", "labels", "other_codes", "other_labels", "where", "other_where", "step")


@dataclass(frozen=True)
class Signature:
    """A loss function, and what its parameters say about it."""

    function: Callable[..., Any]
    given: Collection[str] = field(default=(), kw_only=True)  # the keywords that are known settings

    @cached_property
    def parameters(self) -> Mapping[str, inspect.Parameter]:
        return inspect.signature(self.function).parameters

    @property
    def views(self) -> int:
        """Return how many independently shuffled batches a step needs."""
        return 2 if "other_codes" in self.parameters else 1

    @property
    def has_proxies(self) -> bool:
        """Return whether the argument after the codes and the labels is for the proxies."""
        if len(self.parameters) < 3:
            return False
        third = list(self.parameters.values())[2]
        if third.kind not in (third.POSITIONAL_ONLY, third.POSITIONAL_OR_KEYWORD):
            return False
        if third.name in ("proxies", "centers"):
            return True
        return third.default is third.empty and third.name not in (*SUPPLIED, *self.given)

    @property
    def options(self) -> dict[str, float | None]:
        """Return the loss's numeric settings, each with its default or else None."""
        defaults: dict[str, Any] = {}
        first_setting = 3 if self.has_proxies else 2
        for parameter in list(self.parameters.values())[first_setting:]:
            if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
                has_default = parameter.default is not parameter.empty
                defaults[parameter.name] = parameter.default if has_default else None
            elif parameter.kind is parameter.VAR_KEYWORD:
                defaults |= {name: None for name in self.given if name not in self.parameters}
        return {
            name: default
            for name, default in defaults.items()
            if name not in SUPPLIED and (default is None or type(default) in (int, float))
        }

    def with_options(self, options: Mapping[str, Any]) -> Callable[..., Any]:
        """Return the function with these settings bound to it."""
        counts = {name: int(x) for name, x in options.items() if self._is_count(name, x)}
        return partial(self.function, **{**options, **counts})

    def _is_count(self, name: str, value: float) -> bool:
        """Return whether to pass a whole-number setting as an int. It is stored as a float.

        That is done if neither a default nor a `float` annotation gives the parameter's type.
        """
        if name == "zeta" or value % 1 != 0:
            return False
        if (parameter := self.parameters.get(name)) is None:
            return True
        is_float = parameter.annotation in (float, "float")
        return parameter.default is parameter.empty and not is_float

    def __call__(self, codes: Any, labels: Any, proxies: Any, where: Any, step: Any) -> Any:
        """Return the loss of codes [views, N, K] and their labels."""
        arguments = [codes[0], labels[0]]
        if self.views == len(codes) == 2:
            arguments += [codes[1], labels[1]]
        elif self.has_proxies:
            arguments.append(proxies)
        supplied = {"where": where, "step": step}
        keywords = {name: x for name, x in supplied.items() if name in self.parameters}
        return self.function(*arguments, **keywords)
