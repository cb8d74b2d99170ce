"""A JAX function of one batch, as an ONNX graph. Each primitive becomes a few nodes.

The function is traced at a batch size that is a large prime. Any length that is a multiple of it
therefore follows the batch, and the graph computes that length from its input.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import onnx
from jax.extend import core
from onnx import helper, numpy_helper

from hhf_jax.errors import InputError
from hhf_jax.system import digests

BATCH = 1_000_003
OPSET, IR_VERSION = 18, 8
SIMPLE = {
    "add": "Add", "sub": "Sub", "mul": "Mul", "div": "Div", "max": "Max", "min": "Min",
    "neg": "Neg", "abs": "Abs", "exp": "Exp", "log": "Log", "erf": "Erf", "sqrt": "Sqrt",
    "tanh": "Tanh", "logistic": "Sigmoid", "gt": "Greater", "ge": "GreaterOrEqual", "lt": "Less",
    "le": "LessOrEqual", "stop_gradient": "Identity", "copy": "Identity", "eq": "Equal",
    "and": "And", "floor": "Floor", "round": "Round", "pow": "Pow",
}  # fmt: skip
TO_NCHW, TO_NHWC = (0, 3, 1, 2), (0, 2, 3, 1)

Value = Any  # the name of a node's output, or a constant array


def converted(
    function: Callable[[Any, Any], dict[str, Any]],
    variables: Any,
    item: jax.ShapeDtypeStruct,
    input_name: str,
) -> onnx.ModelProto:
    """Convert `function(variables, batch)`, which gives its outputs by name, in their order."""
    batch = jax.ShapeDtypeStruct((BATCH, *item.shape), item.dtype)
    traced, outputs = jax.make_jaxpr(
        lambda *arguments: OrderedDict(function(*arguments)), return_shape=True
    )(variables, batch)
    graph = _Graph(input_name)
    results = graph.run(traced, [*jax.tree.leaves(variables), input_name])
    for result, name in zip(results, outputs, strict=True):
        graph.nodes.append(helper.make_node("Identity", [result], [name]))
    ends = [
        helper.make_tensor_value_info(name, _type(x.dtype), ["N", *x.shape[1:]])
        for name, x in {input_name: batch, **outputs}.items()
    ]
    return helper.make_model(
        helper.make_graph(graph.nodes, "hhf_jax", ends[:1], ends[1:], graph.constants),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
    )


def _type(dtype: Any) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


class _Graph:
    """The nodes so far. A method `on_NAME` converts that primitive, given its equation."""

    def __init__(self, source: str) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []
        self.names: dict[str, str] = {}  # of the constants, by their digests
        self.count = self.node("Shape", source, end=1)

    def run(self, traced: core.ClosedJaxpr, inputs: Sequence[Value]) -> list[Value]:
        jaxpr = traced.jaxpr
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, *inputs], strict=True))

        def read(x: Any) -> Value:
            return np.asarray(x.val, x.aval.dtype) if hasattr(x, "val") else known[x]

        for equation in jaxpr.eqns:
            results = self.apply(equation, list(map(read, equation.invars)))
            known |= zip(equation.outvars, results, strict=True)
        return list(map(read, jaxpr.outvars))

    def apply(self, equation: Any, inputs: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        if name == "platform_index":  # a TPU's branches are the ones without a CPU's tricks
            return [next(n for n, x in enumerate(params["platforms"]) if not x or "tpu" in x)]
        if name == "cond" and not isinstance(inputs[0], str):
            return self.run(params["branches"][int(inputs[0])], inputs[1:])
        if name in ("jit", "custom_jvp_call"):
            return self.run(params.get("jaxpr") or params["call_jaxpr"], inputs)
        if name == "scan":
            return self.unrolled(equation, inputs)
        is_fixed = all(math.prod(x.aval.shape) % BATCH for x in equation.outvars)
        if is_fixed and not any(isinstance(x, str) for x in inputs):
            result = equation.primitive.bind(*inputs, **params)
            return result if equation.primitive.multiple_results else [result]
        if name in SIMPLE:
            return [self.node(SIMPLE[name], *inputs)]
        if not hasattr(self, f"on_{name}"):
            raise _unknown(name)
        return [getattr(self, f"on_{name}")(equation, *inputs)]

    def unrolled(self, equation: Any, inputs: list[Value]) -> list[Value]:
        """Repeat the body of a scan that gives only its carry, over inputs that are constant."""
        body = equation.params["jaxpr"]
        sizes = zip(equation.invars, body.in_avals, strict=True)
        shared = sum(outer.aval.ndim == inner.ndim for outer, inner in sizes)
        first_carried = shared - len(body.out_avals)
        stacks = [
            x.aval.ndim > y.ndim for x, y in zip(equation.outvars, body.out_avals, strict=True)
        ]
        if (
            any(stacks)
            or equation.params["reverse"]
            or any(isinstance(x, str) for x in inputs[shared:])
        ):
            raise _unknown("a scan over its input")
        carry = inputs[first_carried:shared]
        for step in range(equation.params["length"]):
            own = [np.asarray(x)[step] for x in inputs[shared:]]
            carry = self.run(body, [*inputs[:first_carried], *carry, *own])
        return carry

    def node(self, kind: str, *inputs: Value, **attributes: Any) -> str:
        names, output = list(map(self._name, inputs)), f"{kind}{len(self.nodes)}"
        self.nodes.append(helper.make_node(kind, names, [output], **attributes))
        return output

    def _name(self, value: Value) -> str:
        if isinstance(value, str):
            return value
        array = np.asarray(value)
        array = array.astype(np.float32) if array.dtype == jnp.bfloat16 else array
        key = digests.digest(array.shape, array.dtype.name, np.ascontiguousarray(array))
        if key not in self.names:
            self.names[key] = f"constant{len(self.constants)}"
            self.constants.append(numpy_helper.from_array(array, self.names[key]))
        return self.names[key]

    def lengths(self, shape: Sequence[int]) -> Value:
        """Return a shape as the graph has it when it runs."""
        multiples, fixed = np.divmod(np.array(shape, np.int64), BATCH)
        if not multiples.any():
            return fixed
        return self.node("Add", self.node("Mul", self.count, multiples), fixed)

    def reshaped(self, x: Value, shape: Sequence[int]) -> str:
        target = [-1 if length % BATCH == 0 else length for length in shape]
        is_plain = target.count(-1) <= 1
        return self.node("Reshape", x, np.array(target, "i8") if is_plain else self.lengths(shape))

    def turned(self, x: Value, order: Sequence[int]) -> Value:
        return self.node("Transpose", x, perm=order) if isinstance(x, str) else x.transpose(order)

    def on_convert_element_type(self, equation: Any, x: Value) -> str:
        """Cast. CPUs' runtimes cannot multiply in bfloat16, so it is only rounded to."""
        x = self.node("Cast", x, to=_type(wanted := equation.params["new_dtype"]))
        return self.node("Cast", x, to=_type(np.float32)) if wanted == jnp.bfloat16 else x

    def on_rsqrt(self, _: Any, x: Value) -> str:
        return self.node("Reciprocal", self.node("Sqrt", x))

    def on_square(self, _: Any, x: Value) -> str:
        return self.node("Mul", x, x)

    def on_integer_pow(self, equation: Any, x: Value) -> str:
        return self.node("Pow", x, np.float32(equation.params["y"]))

    def on_select_n(self, _: Any, which: Value, no: Value, yes: Value) -> str:
        return self.node("Where", which, yes, no)

    def on_reshape(self, equation: Any, x: Value) -> str:
        return self.reshaped(x, equation.outvars[0].aval.shape)

    on_squeeze = on_reshape

    def on_transpose(self, equation: Any, x: Value) -> str:
        return self.turned(x, equation.params["permutation"])

    def on_broadcast_in_dim(self, equation: Any, x: Value) -> str:
        shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
        own = dict(zip(axes, equation.invars[0].aval.shape, strict=True))
        x = self.reshaped(x, aligned := tuple(own.get(axis, 1) for axis in range(len(shape))))
        return x if aligned == shape else self.node("Expand", x, self.lengths(shape))

    def on_slice(self, equation: Any, x: Value) -> str:
        starts, ends = (equation.params[f"{side}_indices"] for side in ("start", "limit"))
        axes, steps = range(len(starts)), equation.params["strides"] or [1] * len(starts)
        return self.node("Slice", x, *map(self.lengths, (starts, ends, axes, steps)))

    def on_concatenate(self, equation: Any, *parts: Value) -> str:
        return self.node("Concat", *parts, axis=equation.params["dimension"])

    def on_reduce_sum(self, equation: Any, x: Value) -> str:
        return self.node("ReduceSum", x, np.int64(equation.params["axes"]), keepdims=0)

    def on_reduce_max(self, equation: Any, x: Value) -> str:
        return self.node("ReduceMax", x, np.int64(equation.params["axes"]), keepdims=0)

    def on_argmax(self, equation: Any, x: Value) -> str:
        places = self.node("ArgMax", x, axis=equation.params["axes"][0], keepdims=0)
        return self.node("Cast", places, to=_type(equation.params["index_dtype"]))

    def on_gather(self, equation: Any, table: Value, rows: Value) -> str:
        whole_rows = (1, *equation.invars[0].aval.shape[1:])
        numbers = equation.params["dimension_numbers"]
        if equation.params["slice_sizes"] != whole_rows or numbers.offset_dims[:1] != (1,):
            raise _unknown("a gather of anything but whole rows")
        return self.on_reshape(equation, self.node("Gather", table, rows))

    def on_dot_general(self, equation: Any, *sides: Value) -> str:
        """Make each side a stack of matrices, and multiply those."""
        matrices, numbers = [], equation.params["dimension_numbers"]
        for side, (x, summed, stacked) in enumerate(zip(sides, *numbers, strict=True)):
            shape = equation.invars[side].aval.shape
            free = [axis for axis in range(len(shape)) if axis not in (*summed, *stacked)]
            groups = [[axis] for axis in stacked] + ([summed, free] if side else [free, summed])
            x = self.turned(x, [axis for group in groups for axis in group])
            matrices.append(self.reshaped(x, [math.prod(shape[n] for n in g) for g in groups]))
        return self.on_reshape(equation, self.node("MatMul", *matrices))

    def on_conv_general_dilated(self, equation: Any, x: Value, kernel: Value) -> str:
        params = equation.params
        layout, kernel_layout, result = params["dimension_numbers"]
        if set(params["lhs_dilation"]) != {1}:
            raise _unknown("a transposed convolution")
        y = self.node(
            "Conv", self.turned(x, layout), self.turned(kernel, kernel_layout),
            strides=params["window_strides"], pads=np.ravel(params["padding"], "F").tolist(),
            dilations=params["rhs_dilation"], group=params["feature_group_count"],
        )  # fmt: skip
        return self.turned(y, np.argsort(result).tolist())

    def on_reduce_window_max(self, equation: Any, x: Value) -> str:
        return self._pooled("MaxPool", equation.params, x)

    def on_reduce_window_sum(self, equation: Any, x: Value) -> str:
        means = self._pooled("AveragePool", equation.params, x, count_include_pad=1)
        return self.node("Mul", means, np.float32(math.prod(equation.params["window_dimensions"])))

    def _pooled(self, kind: str, params: Any, x: Value, **more: int) -> str:
        if params["window_dimensions"][::3] != (1, 1) or len(params["padding"]) != 4:
            raise _unknown("pooling over other axes than an image's")
        y = self.node(
            kind, self.turned(x, TO_NCHW), kernel_shape=params["window_dimensions"][1:3],
            strides=params["window_strides"][1:3],
            pads=np.ravel(params["padding"][1:3], "F").tolist(), **more,
        )  # fmt: skip
        return self.turned(y, TO_NHWC)


def _unknown(operation: str) -> InputError:
    return InputError(
        f"This backbone uses {operation}, which is not converted to ONNX. Give encoder.apply to "
        "jax.export or to another converter."
    )
