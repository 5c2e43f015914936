"""What a function's StableHLO for CUDA has that a GPU would not repeat exactly."""

import jax


def operations(operation):
    yield operation
    for region in operation.regions:
        for block in region:
            for inner in block:
                yield from operations(inner.operation)


def for_cuda(function, *args):
    return jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",))


def unrepeatable(lowered):
    """The places of float scatter-adds whose indices may repeat, and of products in TF32."""
    found = []
    module = lowered.compiler_ir()
    for x in operations(module.operation):
        if x.name not in ("stablehlo.scatter", "stablehlo.dot_general", "stablehlo.convolution"):
            continue
        if not str(x.results[0].type).endswith(("f32>", "f64>")):
            continue
        settings = {name: str(x.attributes[name]) for name in list(map(_name, x.attributes))}
        if x.name == "stablehlo.scatter":
            adds = any(y.name in ("stablehlo.add", "stablehlo.multiply") for y in operations(x))
            is_safe = not adds or settings.get("unique_indices") == "true"
        else:
            is_safe = "HIGHEST" in settings.get("precision_config", "")
        if not is_safe:
            found.append(f"{x.name} at {x.location}")
    return found


def _name(attribute):
    return getattr(attribute, "name", attribute)
