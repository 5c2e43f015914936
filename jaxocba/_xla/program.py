"""The one way in which a user's JAX simulator, sampler or policy is traced and compared.

`jax.jit` knows a static function by its identity. It would run old code for a model whose
attributes, closure or globals have since changed, and would compile again for an equal lambda. So
no user's function is ever a static argument here. Every call of the library traces it afresh with
`capture`, and passes on the resulting `Program`.

A program is a pytree. Its leaves are the arrays that the function uses, and its static part is the
jaxpr, which is compared by what it computes (see `structure`). JAX's usual rule for recompiling
then does the rest: new values reuse the compiled code, and a new computation does not. `digest`
makes the same comparison across processes.
"""

import dataclasses
import functools
import gc
import hashlib
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxocba._xla import jaxprs, lapack, unstable
from jaxocba._xla.jaxprs import Equation, Jaxpr
from jaxocba._xla.leaves import dynamic_part
from jaxocba._xla.structure import Structure, of_array, structure_of, without_objects


@dataclasses.dataclass(frozen=True)
class Code:
    """The static part of a program. Two are equal if `structure` and `out_tree` are.

    Attributes:
        structure: What `jaxpr` computes, in a form that can be compared.
        out_tree: The pytree structure of the function's output.
        jaxpr: The open jaxpr. Its inputs are the program's values, and then the arguments' leaves.
        owner: A weak reference to the user's object, which tells `compiling` when it is deleted.
        fallback: The function itself if this JAX cannot evaluate a jaxpr, and otherwise None.
    """

    structure: Structure
    out_tree: Any
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    owner: Callable[[], object] = dataclasses.field(compare=False)
    fallback: Callable[..., Any] | None = dataclasses.field(compare=False)

    def __hash__(self) -> int:
        return hash(self.out_tree)  # A structure is large, and may have unhashable parts.

    def equations(self) -> Iterator[Equation]:
        """Yield every equation, including those within loops, branches and calls."""
        return jaxprs.equations(self.jaxpr)

    @functools.cached_property
    def runnable(self) -> Jaxpr:
        """The jaxpr that is evaluated, whose products are precise, and which cannot deadlock."""
        products = {"dot_general", "conv_general_dilated"}
        return lapack.wrap_operations(jaxprs.replace_equations(self.jaxpr, products, _precise))


def _precise(product: Equation) -> Equation:
    """Give a product full precision, unless the user chose one. A GPU's default is TF32."""
    if product.params["precision"] is not None:
        return product
    return product.replace(params=product.params | {"precision": (jax.lax.Precision.HIGHEST,) * 2})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A user's function as it was when traced, as a callable pytree.

    Attributes:
        values: The arrays that the function closes over, and then its dynamic leaves.
        code: What it computes from those and from its arguments.
    """

    values: list[Any]
    code: Code = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        num_consts = len(self.code.jaxpr.constvars)
        consts, leaves = self.values[:num_consts], self.values[num_consts:]
        if self.code.fallback is not None:
            return self.code.fallback(leaves, *args)
        outputs = unstable.eval_jaxpr(self.code.runnable, consts, *leaves, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.code.out_tree, outputs)

    def operations(self) -> Iterator[str]:
        """Yield the name of the primitive of every equation."""
        return (equation.primitive.name for equation in self.code.equations())

    def uses_unpartitionable_threefry(self) -> bool:
        """Whether some part of the function is under `jax.threefry_partitionable(False)`."""
        contexts = {getattr(equation, "ctx", None) for equation in self.code.equations()}
        return any("threefry_partitionable=False" in repr(context) for context in contexts)


def capture(source: Any, use: Callable[..., Any], *examples: Any) -> tuple[Program, Any]:
    """Trace `use(source, *args)` as it is now.

    Args:
        source: The user's function or object. If it is a pytree, its dynamic leaves become values
            of the program, so that they can be mapped and differentiated.
        use: The library's function that calls `source`, and perhaps checks its output.
        *examples: Arrays or `jax.ShapeDtypeStruct`s with the shapes and types of `args`.

    Returns:
        A program that takes `args`, and the shapes and types of its outputs.
    """
    is_pytree = not jax.tree_util.all_leaves([source])
    leaves, rebuild = dynamic_part(source if is_pytree else None)

    def function(leaves: list[Any], *args: Any) -> Any:
        return use(rebuild(leaves) if is_pytree else source, *args)

    jaxpr, consts, shapes = _trace(function, leaves, *examples)
    code = Code(
        structure=structure_of(jaxpr),
        out_tree=jax.tree.structure(shapes),
        jaxpr=jaxpr,
        owner=_weak_owner(source),
        fallback=function if unstable.eval_jaxpr is None else None,
    )
    return Program([*consts, *leaves], code), shapes


# Both map `id(array)` to a NumPy array that has been a constant of a trace. The second has those
# that outlived a garbage collection, and so belong to the user.
_seen_arrays: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_users_arrays: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def _trace(function: Callable[..., Any], *args: Any) -> tuple[Jaxpr, list[Any], Any]:
    """Return the open jaxpr of `function`, copies of its constants, and its outputs' shapes.

    When a function closes over a 64-bit NumPy array, JAX converts it to 32 bits once, and reuses
    that copy for as long as the copy lives. A change in place to the array would then be missed. So
    a program never holds JAX's copy. If a constant turns up that was seen before, it may be such a
    copy kept alive by a reference cycle, so the garbage is collected and the function traced again.
    """

    def trace() -> tuple[Any, Any]:
        # The new lambda keeps JAX from reusing its last trace.
        return jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)

    closed, shapes = trace()
    if any(id(x) in _seen_arrays and id(x) not in _users_arrays for x in closed.consts):
        del closed
        gc.collect()
        closed, shapes = trace()
        _users_arrays.update({id(x): x for x in closed.consts if id(x) in _seen_arrays})
    arrays = {id(x): x for x in closed.consts if isinstance(x, np.ndarray) and x.ndim}
    _seen_arrays.update(arrays)
    consts = [np.array(x) if id(x) in arrays else x for x in closed.consts]
    if closed.jaxpr is closed:  # In later versions of JAX, every jaxpr holds its constants.
        return closed.with_consts(consts), consts, shapes
    return closed.jaxpr, consts, shapes


def _weak_owner(source: Any) -> Callable[[], object]:
    """Return a weak reference to the function or object behind any partials and bound methods."""
    while isinstance(source, functools.partial):
        source = source.func
    source = getattr(source, "__self__", source)
    try:
        return weakref.ref(source)
    except TypeError:  # A named tuple, for example, allows none.
        return weakref.ref(type(source))


def _is_program(node: Any) -> bool:
    return isinstance(node, Program)


def programs_in(tree: Any) -> list[Program]:
    """Return the programs in a pytree."""
    return list(filter(_is_program, jax.tree.leaves(tree, is_leaf=_is_program)))


def digest(tree: Any) -> str:
    """Hash the arrays and programs in a pytree, in the same way in every process.

    Stored sweeps hold these digests, so what is hashed must not change. A new version of JAX may
    still trace a function differently, and an edit within a callback does not show.
    """

    def describe(node: Any) -> Any:
        if not _is_program(node):
            nodes = jax.tree.leaves(node, is_leaf=_is_program)
            return [describe(x) if _is_program(x) else of_array(x) for x in nodes]
        code = node.code
        if isinstance(code.structure, tuple):
            computation = without_objects(code.structure)
        else:
            computation = str(code.jaxpr)
        blank_output = jax.tree.unflatten(code.out_tree, [0] * code.out_tree.num_leaves)
        return computation, describe(node.values), describe(blank_output)

    return hashlib.sha256(repr(describe(tree)).encode()).hexdigest()
